// The arrays of a call, and their comparison with the `Signature` that it was prepared for.
#pragma once

#include <cstddef>
#include <cstring>

#include "contract/signature.h"

constexpr char malformed_call[] =
    "the call was not prepared for this kernel; reinstall the package";
constexpr char other_dtype[] = "an array's dtype is not the one that the call was prepared for";
constexpr char other_shape[] = "an array's shape is not the one that the call was prepared for";

// Takes structs from the bytes that Python has packed, which need not be aligned.
struct Reader {
  const char* next;
  std::size_t left;

  // Null if too few are left.
  const char* skip(std::size_t bytes) {
    if (bytes > left) return nullptr;
    left -= bytes;
    next += bytes;
    return next - bytes;
  }

  template <class T>
  bool take(T& value) {
    const char* start = skip(sizeof value);
    if (start) std::memcpy(&value, start, sizeof value);
    return start;
  }
};

// An array of pages, with strides in bytes. One that the task does not have has rank 0.
struct Stack {
  static constexpr int max_rank = 66;

  char* data = nullptr;
  int rank = 0;
  std::ptrdiff_t shape[max_rank], stride[max_rank];

  std::ptrdiff_t rows() const { return shape[rank - 2]; }
  std::ptrdiff_t columns() const { return shape[rank - 1]; }
  void set_dense_strides(int number_bytes);
  // With `in_any_order`, all axes but the last may lie in memory in any order.
  bool is_dense(int number_bytes, bool in_any_order) const;
};
using Stacks = Stack[array_slots];

class ExpectedArrays : public Signature {
 public:
  // False if the bytes hold no signature of this many arrays. They must outlive this object.
  bool read(Reader& reader, std::ptrdiff_t arrays);

  bool has(int slot) const { return ranks[slot] != 0; }
  int real_bytes() const { return is_double ? 8 : 4; }
  int number_bytes() const { return real_bytes() * (is_complex ? 2 : 1); }
  // Its place among float32, float64, complex64 and complex128.
  int dtype() const { return 2 * bool(is_complex) + bool(is_double); }

  // Whether the shapes are the expected ones, or those of a shard. Of a shard's copies of an array,
  // this keeps the first.
  bool match(Stacks& stacks) const;

 private:
  std::ptrdiff_t length(int slot, int axis) const;
  bool match_shard_axis(Stacks& stacks, int axis) const;

  const char* lengths_[array_slots];
};
