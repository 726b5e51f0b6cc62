// The kernel as a handler of XLA's foreign function interface, which is how JAX reaches it.
//
// These are the few layouts of that binary interface that the handler touches. Taking them from
// jaxlib's header would make every install fetch jaxlib; tests/layouts.cpp compares the two.
#pragma once

#include <cstddef>
#include <cstdint>

namespace xla {

constexpr int major_version = 0, minor_version = 3;
constexpr int query_type = 1, invalid_argument = 3, resource_exhausted = 8;

struct Query;

// Most records start with their own size and a chain of extensions.
struct Header {
  std::size_t size;
  Query* extension;
};

struct Version {
  Header header;
  int major, minor;
};

struct Description {
  std::size_t size;
  Version version;
  std::uint32_t traits;
};

// An extension. With `query_type`, XLA wants the handler described and not run.
struct Query {
  std::size_t size;
  int type;
  void* next;
  Description* answer;
};

struct Buffer {
  Header header;
  int dtype;
  char* data;
  std::int64_t rank;
  const std::int64_t* shape;
};

struct Buffers {
  Header header;
  std::int64_t count;
  const int* types;
  const Buffer* const* items;
};

struct Text {
  const char* start;
  std::size_t length;
};

struct Attributes {
  Header header;
  std::int64_t count;
  const int* types;
  const Text *const *names, *const *texts;
};

struct Failure {
  Header header;
  const char* message;
  int code;
};

struct Runtime {
  Header header;
  Version version;
  const void* internal;
  void* (*make_error)(Failure*);
};

struct Frame {
  Header header;
  const Runtime* runtime;
  void* context;
  int stage;
  Buffers operands, results;
  Attributes attributes;

  // The operands, and then the results.
  const Buffer& buffer(std::int64_t i) const {
    return *(i < operands.count ? operands.items[i] : results.items[i - operands.count]);
  }
};

// The one attribute holds the `Machine` and the `Settings`. Returns null or an error.
void* handle(Frame* frame);

}  // namespace xla
