#include "cpu/arrays.h"

#include <algorithm>

void Stack::set_dense_strides(int number_bytes) {
  for (std::ptrdiff_t axis = rank, step = number_bytes; axis--; step *= shape[axis])
    stride[axis] = step;
}

bool Stack::is_dense(int number_bytes, bool in_any_order) const {
  std::ptrdiff_t step = number_bytes;
  int axis = rank - 1;
  if (!in_any_order) {
    for (; axis >= 0; step *= shape[axis--])
      if (shape[axis] > 1 && stride[axis] != step) return false;
    return true;
  }
  if (rank == 0 || (shape[axis] > 1 && stride[axis] != step)) return rank == 0;
  // Each of the other axes must go on from where those before it end.
  for (int left = int(std::count_if(shape, shape + rank, [](auto x) { return x > 1; })); left > 0;
       --left) {
    for (axis = rank - 1; axis >= 0 && (shape[axis] <= 1 || stride[axis] != step);) --axis;
    if (axis < 0) return false;
    step *= shape[axis];
  }
  return true;
}

bool ExpectedArrays::read(Reader& reader, std::ptrdiff_t arrays) {
  if (!reader.take<Signature>(*this) || operands < 1 || slots < operands || slots > array_slots)
    return false;
  for (int slot = 0; slot < array_slots; ++slot) {
    if (!has(slot)) continue;
    const long long rank = ranks[slot];
    if (slot >= slots || rank < 2 || rank > Stack::max_rank || (is_shard && rank != ranks[0]))
      return false;
    lengths_[slot] = reader.skip(rank * sizeof(long long));
    if (!lengths_[slot]) return false;
    --arrays;
  }
  return arrays == 0 && has(0) && fold_pages > 0;
}

std::ptrdiff_t ExpectedArrays::length(int slot, int axis) const {
  long long found;
  std::memcpy(&found, lengths_[slot] + axis * sizeof found, sizeof found);
  return found;
}

bool ExpectedArrays::match(Stacks& stacks) const {
  const int cut_axes = is_shard ? int(ranks[0]) - 2 : 0;
  for (int slot = 0; slot < slots; ++slot) {
    if (stacks[slot].rank != ranks[slot]) return false;
    for (int axis = cut_axes; axis < stacks[slot].rank; ++axis)
      if (stacks[slot].shape[axis] != length(slot, axis)) return false;
  }
  for (int axis = 0; axis < cut_axes; ++axis)
    if (!match_shard_axis(stacks, axis)) return false;
  return true;
}

// The arrays that run along the axis must agree on the shard's pages, and a folded result must have
// a sum for each whole block of them.
bool ExpectedArrays::match_shard_axis(Stacks& stacks, int axis) const {
  const bool has_blocks = ranks[0] - axis == fold_axis;
  std::ptrdiff_t pages = 0;
  for (int slot = 0; slot < slots; ++slot) {
    if (!has(slot)) continue;
    std::ptrdiff_t& own = stacks[slot].shape[axis];
    if (own < 1) return false;
    if (slot < operands && length(slot, axis) == 1) {
      own = 1;
      continue;
    }
    const std::ptrdiff_t covered = has_blocks && (folded >> slot & 1) ? own * fold_pages : own;
    if (own > length(slot, axis) || (pages && covered != pages)) return false;
    pages = covered;
  }
  return true;
}
