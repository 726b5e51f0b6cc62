// The CPU kernel as a handler of XLA's. Its attribute holds a `Machine` and a `PreparedCall`.
#include "bindings/xla.h"
#include "cpu/launch.h"

namespace xla {

void* handle_cpu(Frame* frame) {
  if (frame->describe(0)) return nullptr;
  Reader reader = frame->settings();
  Machine machine;
  PreparedCall call;
  Stacks stacks;
  const char* fault =
      reader.take(machine) ? call.read(reader, machine, frame->arrays()) : malformed_call;
  if (!fault) fault = frame->take_arrays(call, stacks);
  if (fault) return frame->fail(invalid_argument, fault);
  Launch launch(call, machine, stacks);
  Watch never(nullptr);  // XLA's threads see no signals
  if (launch.run(launch.useful_threads(), never)) return nullptr;
  return frame->fail(resource_exhausted, "no memory for the kernel's scratch");
}

}  // namespace xla
