// The kernels as handlers of XLA's foreign function interface, which is how JAX reaches them.
//
// These are the few layouts of that binary interface that the handler touches. Taking them from
// jaxlib's header would make every install fetch jaxlib; tests/cpu/layouts.cpp compares the two.
#pragma once

#include <cstddef>
#include <cstdint>

#include "cpu/arrays.h"

namespace xla {

constexpr int major_version = 0, minor_version = 1;  // the oldest that has what is used
constexpr int query_type = 1, text_type = 4;
constexpr int invalid_argument = 3, resource_exhausted = 8, internal = 13;
constexpr std::uint32_t command_buffer_compatible = 1;
constexpr int float32 = 11, float64 = 12, complex64 = 15, complex128 = 18;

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

// Asks XLA something about the present call.
template <class Answer>
struct Question {
  Header header{sizeof(Question), nullptr};
  void* context;
  Answer answer{};

  explicit Question(void* context) : context(context) {}
};

struct Runtime {
  Header header;
  Version version;
  const void* internal;
  void* (*make_error)(Failure*);
  const void* unused[3];
  void* (*get_stream)(Question<void*>*);
  const void* more_unused[12];
  void* (*get_device)(Question<std::int32_t>*);
};

struct Frame {
  Header header;
  const Runtime* runtime;
  void* context;
  int stage;
  Buffers operands, results;
  Attributes attributes;

  // Whether XLA wants the handler described and not run, in which case this has described it.
  bool describe(std::uint32_t traits) const {
    Query* query = header.extension;
    if (!query || query->type != query_type) return false;
    query->answer->version = {{sizeof(Version), nullptr}, major_version, minor_version};
    query->answer->traits = traits;
    return true;
  }

  void* fail(int code, const char* message) const {
    Failure failure{{sizeof failure, nullptr}, message, code};
    return runtime->make_error(&failure);
  }

  std::int64_t arrays() const { return operands.count + results.count; }

  // The call's one attribute, which is empty if it has none.
  Reader settings() const {
    if (attributes.count != 1 || attributes.types[0] != text_type) return {nullptr, 0};
    return {attributes.texts[0]->start, attributes.texts[0]->length};
  }

  // Puts each buffer in its slot. Returns null, or why they are not the expected arrays.
  const char* take_arrays(const ExpectedArrays& expected, Stacks& stacks) const;
};

// Each has one attribute with its settings, and returns null or an error.
void* handle_cpu(Frame* frame);
void* handle_cuda(Frame* frame);

// The driver's handles of a CUDA kernel that is loaded on a device.
struct Kernel {
  void *context, *function;
};
void add_kernel(std::int64_t key, int device, Kernel kernel);

}  // namespace xla
