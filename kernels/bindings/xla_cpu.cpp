// The CPU kernel as a handler of XLA's. Its attribute holds the `Machine` and the `Settings`.
#include "bindings/xla.h"

#include <algorithm>
#include <cstring>

#include "cpu/launch.h"

namespace xla {

void* handle_cpu(Frame* frame) {
  if (frame->describe(0)) return nullptr;
  const Text& text = *frame->attributes.texts[0];
  const Buffers &operands = frame->operands, &results = frame->results;
  Machine machine;
  PreparedCall call;
  if (text.length < sizeof machine) return frame->fail(invalid_argument, malformed_call);
  std::memcpy(&machine, text.start, sizeof machine);
  if (const char* fault = call.read(text.start + sizeof machine, text.length - sizeof machine,
                                    machine, operands.count + results.count))
    return frame->fail(invalid_argument, fault);

  Stack stacks[array_slots];
  for (int slot = 0, next = 0; slot < array_slots; ++slot) {
    if (!call.has(slot)) continue;
    const Buffer& buffer = frame->buffer(next++);
    if (buffer.rank > Stack::max_rank) return frame->fail(invalid_argument, "too many batch axes");
    stacks[slot].data = buffer.data;
    stacks[slot].rank = int(buffer.rank);
    std::copy_n(buffer.shape, buffer.rank, stacks[slot].shape);
    stacks[slot].set_dense_strides(call.number_bytes());
  }
  Launch launch(call, machine, stacks);
  Watch never(nullptr);  // XLA's threads see no signals
  if (launch.run(launch.useful_threads(), never)) return nullptr;
  return frame->fail(resource_exhausted, "no memory for the kernel's scratch");
}

}  // namespace xla
