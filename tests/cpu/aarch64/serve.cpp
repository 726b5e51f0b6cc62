// Runs the calls that emulated.py sends. Each is the settings and then every array, dense, with its
// rank and shape before it; the answer is the results.
#include <cstdio>
#include <cstdlib>
#include <vector>

#include "cpu/launch.h"

namespace {

template <class T>
std::vector<T> receive(std::size_t count) {
  std::vector<T> found(count);
  if (std::fread(found.data(), sizeof(T), count, stdin) != count) std::exit(0);
  return found;
}

std::int64_t receive_number() { return receive<std::int64_t>(1)[0]; }

}  // namespace

int main() {
  for (const Machine machine{0, 2};;) {
    const std::vector<char> bytes = receive<char>(receive_number());
    PreparedCall call;
    if (call.read({bytes.data(), bytes.size()}, machine, receive_number())) return 1;
    Stacks stacks;
    std::vector<char> memory[array_slots];
    for (int slot = 0; slot < array_slots; ++slot) {
      if (!call.has(slot)) continue;
      Stack& stack = stacks[slot];
      stack.rank = int(receive_number());
      for (int axis = 0; axis < stack.rank; ++axis) stack.shape[axis] = receive_number();
      stack.set_dense_strides(call.number_bytes());
      memory[slot] = receive<char>(stack.shape[0] * stack.stride[0]);
      stack.data = memory[slot].data();
    }
    if (!call.match(stacks)) return 1;
    Launch launch(call, machine, stacks);
    Watch never(nullptr);
    if (!launch.run(launch.useful_threads(), never)) return 1;
    for (long long slot = call.operands; slot < call.slots; ++slot)
      std::fwrite(memory[slot].data(), 1, memory[slot].size(), stdout);
    std::fflush(stdout);
  }
}
