#include "bindings/xla.h"

#include <algorithm>

namespace xla {

const char* Frame::take_arrays(const ExpectedArrays& expected, Stacks& stacks) const {
  constexpr int dtypes[] = {float32, float64, complex64, complex128};
  std::int64_t next_operand = 0, next_result = 0;
  for (int slot = 0; slot < expected.slots; ++slot) {
    if (!expected.has(slot)) continue;
    const bool is_result = slot >= expected.operands;
    const Buffers& buffers = is_result ? results : operands;
    const std::int64_t index = is_result ? next_result++ : next_operand++;
    if (index >= buffers.count) return malformed_call;
    const Buffer& buffer = *buffers.items[index];
    if (buffer.dtype != dtypes[expected.dtype()]) return other_dtype;
    if (buffer.rank > Stack::max_rank) return other_shape;
    stacks[slot].data = buffer.data;
    stacks[slot].rank = int(buffer.rank);
    std::copy_n(buffer.shape, buffer.rank, stacks[slot].shape);
    stacks[slot].set_dense_strides(expected.number_bytes());
  }
  return expected.match(stacks) ? nullptr : other_shape;
}

}  // namespace xla
