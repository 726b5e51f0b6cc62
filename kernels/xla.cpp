#include "xla.h"

#include <algorithm>

#include "launch.h"

namespace xla {

void* handle(Frame* frame) {
  if (Query* query = frame->header.extension; query && query->type == query_type) {
    query->answer->version = {{sizeof(Version), nullptr}, major_version, minor_version};
    query->answer->traits = 0;
    return nullptr;
  }
  const auto fail = [&](int code, const char* message) {
    Failure failure{{sizeof failure, nullptr}, message, code};
    return frame->runtime->make_error(&failure);
  };

  Settings settings;
  const Text& text = *frame->attributes.texts[0];
  if (const char* fault = settings.read(text.start, text.length))
    return fail(invalid_argument, fault);

  const Buffers &operands = frame->operands, &results = frame->results;
  const bool pair = settings.has_operand(), timed = operands.count > 1 + pair;
  const Buffer* const buffers[array_count] = {operands.items[0],
                                              timed ? operands.items[1] : nullptr,
                                              pair ? operands.items[1 + timed] : nullptr,
                                              results.items[0], pair ? results.items[1] : nullptr};
  Stack stacks[array_count];
  for (int i = 0; i < array_count; ++i) {
    if (!buffers[i]) continue;
    if (buffers[i]->rank > Stack::max_rank) return fail(invalid_argument, "too many batch axes");
    stacks[i].data = buffers[i]->data, stacks[i].rank = int(buffers[i]->rank);
    std::copy_n(buffers[i]->shape, stacks[i].rank, stacks[i].shape);
    stacks[i].set_dense_strides(settings.number_bytes());
  }
  Launch launch(settings, stacks);
  if (launch.run(launch.useful_threads())) return nullptr;
  return fail(resource_exhausted, "no memory for the kernel's scratch");
}

}  // namespace xla
