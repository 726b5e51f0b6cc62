// A kernel that is loaded from PTX, and its run over a grid.
#pragma once

#include "decoder.h"

namespace standin {

struct Grid {
  unsigned first_block, blocks, threads;
};

// The offset of each variable if they lie one after another, and then their end.
inline std::vector<std::size_t> offsets(const std::vector<Variable>& variables) {
  std::vector<std::size_t> found = {0};
  for (const Variable& variable : variables) {
    found.back() += -found.back() % variable.alignment;
    found.push_back(found.back() + variable.bytes);
  }
  return found;
}

struct Kernel {
  static constexpr std::size_t static_shared_limit = 48 << 10;

  const Text text;
  const int device;
  Decoder decoder{text};
  Program program;
  std::size_t shared_bytes = 0;

  Kernel(const char* ptx, int device) : text(ptx), device(device) {
    for (const Statement& statement : text.statements) program.push_back(decoder.decode(statement));
    const auto at = offsets(text.shared);
    for (std::size_t i = 0; i < text.shared.size(); ++i) set_initial(text.shared[i].name, at[i]);
    for (const auto& [name, bytes] : text.tables) set_initial(name, Bits(bytes.data()));
    shared_bytes = at.back();
    if (shared_bytes > static_shared_limit) throw std::runtime_error("too much shared memory");
  }

  void set_initial(const std::string& name, Bits value) {
    const int slot = decoder.slot(name);
    decoder.initial[slot] = value;
  }

  void run(Grid grid, const Launch& launch) {
    const auto parameter_at = offsets(text.parameters), local_at = offsets(text.local);
    for (std::size_t i = 0; i < text.parameters.size(); ++i)
      set_initial(text.parameters[i].name, launch.parameter.start + parameter_at[i]);
    set_initial("%ntid.x", grid.threads);
    set_initial("%nctaid.x", grid.blocks);
    const int id = decoder.slot("%tid.x"), index = decoder.slot("%ctaid.x");
    std::vector<int> locals;
    for (const Variable& variable : text.local) locals.push_back(decoder.slot(variable.name));
    const unsigned warps = (grid.threads + warp_size - 1) / warp_size;
    const std::size_t warp_registers = decoder.initial.size() * warp_size;
    const std::size_t start = text.labels.at(text.entry);
    std::vector<Bits> registers;
    registers.reserve(warps * warp_registers);
    for (unsigned b = grid.first_block; b < grid.blocks; ++b) {
      Block block(program, shared_bytes, launch);
      registers.clear();
      for (unsigned warp = 0; warp < warps; ++warp)
        for (const Bits x : decoder.initial) registers.insert(registers.end(), warp_size, x);
      block.threads.reserve(warps * warp_size);
      for (int t = 0; t < int(warps * warp_size); ++t) {
        const Registers own{&registers[t / warp_size * warp_registers + t % warp_size]};
        block.threads.push_back({own, block, t, std::vector<char>(local_at.back(), -1), start});
        Thread& thread = block.threads.back();
        thread.set(id, t);
        thread.set(index, b);
        for (std::size_t i = 0; i < locals.size(); ++i)
          thread.set(locals[i], thread.local.data() + local_at[i]);
        // A barrier of the whole warp then shows as a deadlock.
        if (t >= int(grid.threads)) thread.state = Thread::done;
      }
      block.run();
    }
  }
};

}  // namespace standin
