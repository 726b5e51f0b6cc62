// The little of DLPack's C exchange interface that it takes to read a tensor. As with xla.h, the
// real header comes only with a framework; tests/layouts.cpp compares the two.
#pragma once

#include <cstdint>

namespace dlpack {

constexpr unsigned major_version = 1;
constexpr int real_code = 2, complex_code = 5;

// Valid while the tensor is unchanged. Strides count numbers.
struct View {
  char* data;
  std::int32_t device_type, device, rank;
  std::uint8_t code, bits;
  std::uint16_t lanes;
  const std::int64_t *shape, *stride;
  std::uint64_t byte_offset;
};

struct Exchange {
  std::uint32_t major, minor;
  const void* unused[4];
  int (*view)(void* tensor, View*);  // not 0 after a Python exception
};

}  // namespace dlpack
