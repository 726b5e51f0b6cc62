// A kernel that is loaded from PTX, and its run over a grid.
#pragma once

#include "decoder.h"

namespace standin {

struct Grid {
  unsigned first_block, blocks, threads;
};

struct Kernel {
  static constexpr std::size_t static_shared_limit = 48 << 10;

  const Text text;
  const int device;
  Decoder decoder{text};
  Program program;
  std::size_t shared_bytes = 0;

  Kernel(const char* ptx, int device) : text(ptx), device(device) {
    for (const Statement& statement : text.statements) program.push_back(decoder.decode(statement));
    for (const Variable& variable : text.shared) {
      shared_bytes += -shared_bytes % variable.alignment;
      const int slot = decoder.slot(variable.name);
      decoder.initial[slot] = shared_bytes;
      shared_bytes += variable.bytes;
    }
    if (shared_bytes > static_shared_limit || text.local.size() > 1)
      throw std::runtime_error("too much shared memory, or more than one local depot");
  }

  void run(Grid grid, const Launch& launch) {
    const Variable depot = text.local.empty() ? Variable{"depot", 1, 0} : text.local[0];
    const int id = decoder.slot("%tid.x"), index = decoder.slot("%ctaid.x");
    const int size = decoder.slot("%ntid.x");
    const int parameter = decoder.slot(text.parameter.name), local = decoder.slot(depot.name);
    const std::size_t warp_registers = decoder.initial.size() * warp_size;
    std::vector<Bits> registers;
    registers.reserve(grid.threads * decoder.initial.size());
    for (unsigned b = grid.first_block; b < grid.blocks; ++b) {
      Block block(program, shared_bytes, launch);
      registers.clear();
      for (unsigned warp = 0; warp < grid.threads / warp_size; ++warp)
        for (const Bits x : decoder.initial) registers.insert(registers.end(), warp_size, x);
      block.threads.reserve(grid.threads);
      for (int t = 0; t < int(grid.threads); ++t) {
        const Registers own{&registers[t / warp_size * warp_registers + t % warp_size]};
        block.threads.push_back({own, block, t, std::vector<char>(depot.bytes, -1)});
        Thread& thread = block.threads.back();
        thread.set(id, t);
        thread.set(index, b);
        thread.set(size, grid.threads);
        thread.set(parameter, launch.parameter.start);
        thread.set(local, thread.local.data());
      }
      block.run();
    }
  }
};

}  // namespace standin
