// One block of threads. Each thread runs alone until it must wait, which is as far from lockstep as
// CUDA allows, and shared memory remembers who touched it since their last common barrier.
#pragma once

#include <cstdint>
#include <cstring>
#include <functional>
#include <map>
#include <stdexcept>
#include <vector>

#include "requests.h"

namespace standin {

struct Fault : std::runtime_error {
  using runtime_error::runtime_error;
};

// A stretch of memory that a kernel may read.
struct Region {
  Bits start, bytes;
  bool writable;

  bool holds(Bits address, Bits count) const {
    return address >= start && address - start + count <= bytes;
  }
};

// What all blocks of one launch share.
struct Launch {
  std::vector<Region> regions;  // of global memory
  Region parameter;
  Counts& counts;
  bool backwards;  // whether the last thread of a block runs first
  bool counts_requests;
};

class Block;
struct Instruction;

struct Thread {
  enum State { running, at_exchange, at_warp_barrier, at_block_barrier, done };

  Block& block;
  int id;
  std::vector<Bits> registers;
  std::vector<char> local;
  std::size_t next = 0;
  State state = running;
  Bits offered = 0;  // to the rest of the warp
  // How often it came to each load or store since its warp last met, if requests are counted.
  std::map<std::size_t, int> turns = {};

  template <class T>
  T get(int index) const {
    T value;
    std::memcpy(&value, &registers[index], sizeof value);
    return value;
  }
  template <class T>
  void set(int index, T value) {
    Bits bits = 0;
    std::memcpy(&bits, &value, sizeof value);
    registers[index] = bits;
  }
};

struct Instruction {
  int guard;
  bool negated, accesses_memory, multiplies;
  std::function<void(Thread&)> run;
  std::function<void(Thread&, const Thread* warp)> exchange;  // once the whole warp has offered
};

class Block {
 public:
  std::vector<Thread> threads;
  Counts& counts;

  // Memory starts as NaN.
  Block(std::size_t shared_bytes, const Launch& launch)
      : counts(launch.counts),
        launch_(launch),
        shared_(shared_bytes / sizeof(Wide) + 1, Wide{~Bits{}, ~Bits{}}),
        shared_bytes_(shared_bytes),
        words_(shared_bytes / 4 + 1) {}

  char* shared_base() { return reinterpret_cast<char*>(shared_.data()); }
  bool is_shared(Bits address) { return address - Bits(shared_base()) < shared_bytes_; }

  void touch_shared(Thread& thread, Bits offset, std::size_t bytes, bool writes) {
    if (offset + bytes > shared_bytes_) throw Fault("an access outside shared memory");
    const Touch now{thread.id, epoch_, warp_epochs_[thread.id / warp_size]};
    for (Bits word = offset / 4; word <= (offset + bytes - 1) / 4; ++word) {
      Word& seen = words_[word];
      // Bytes that share a word are not told apart.
      const bool race =
          bytes >= 4 && (clashes(seen.writer, now) ||
                         (writes && (clashes(seen.first, now) || clashes(seen.last, now))));
      if (race) throw Fault("a race in shared memory, with no barrier between two threads");
      if (writes) seen = {now, {}, {}};
      else (clashes(seen.first, now) ? seen.last : seen.first) = now;
    }
    counts.shared_loads += !writes;
    record(thread, true, offset, bytes);
  }

  // The thread's local memory, the kernel's parameter or global memory.
  void touch(Thread& thread, Bits address, std::size_t bytes, bool writes) {
    const Region local{Bits(thread.local.data()), thread.local.size(), true};
    if (local.holds(address, bytes) || (!writes && launch_.parameter.holds(address, bytes))) return;
    const auto allows = [&](const Region& region) {
      return region.holds(address, bytes) && (region.writable || !writes);
    };
    if (std::none_of(launch_.regions.begin(), launch_.regions.end(), allows))
      throw Fault(writes ? "a write outside the results" : "a read outside the arrays");
    counts.global_bytes += bytes;
    record(thread, false, address, bytes);
  }

  void run(const std::vector<Instruction>& program) {
    const bool backwards = launch_.backwards;
    const int count = int(threads.size());
    for (bool alive = true; alive;) {
      for (int i = 0; i < count; ++i) advance(threads[backwards ? count - 1 - i : i], program);
      bool moved = false;
      for (int first = 0; first < count; first += warp_size)
        moved |= release(&threads[first], program);
      if (moved) continue;
      alive = false;
      for (Thread& thread : threads) {
        if (thread.state == Thread::done) continue;
        if (thread.state != Thread::at_block_barrier) throw Fault("a deadlock within a warp");
        thread.state = Thread::running;
        alive = true;
      }
      for (int first = 0; first < count; first += warp_size) serve_requests(&threads[first]);
      ++epoch_;
      for (int& epoch : warp_epochs_) ++epoch;
    }
  }

 private:
  struct alignas(16) Wide {
    Bits low, high;
  };
  struct Touch {
    int thread = 0, epoch = -1, warp_epoch = 0;
  };
  struct Word {
    Touch writer, first, last;  // the last two are readers
  };

  static bool clashes(Touch then, Touch now) {
    if (then.epoch != now.epoch || then.thread == now.thread) return false;
    return (then.thread ^ now.thread) >= warp_size || then.warp_epoch == now.warp_epoch;
  }

  void record(Thread& thread, bool is_shared, Bits address, Bits bytes) {
    if (!launch_.counts_requests) return;
    const std::size_t at = thread.next - 1;
    requests_[thread.id / warp_size].add(
        {at, thread.turns[at], thread.id % warp_size, is_shared, address, bytes});
  }

  void serve_requests(Thread* warp) {
    if (!launch_.counts_requests) return;
    requests_[warp->id / warp_size].serve(counts);
    for (int lane = 0; lane < warp_size; ++lane) warp[lane].turns.clear();
  }

  void advance(Thread& thread, const std::vector<Instruction>& program) {
    // In local variables, which no instruction can change, these stay in registers.
    const Instruction* const first = program.data();
    const Bits* const registers = thread.registers.data();
    const std::size_t length = program.size();
    const bool counts_requests = launch_.counts_requests;
    std::int64_t instructions = 0, multiplications = 0;
    for (; thread.state == Thread::running; ++instructions) {
      const std::size_t at = thread.next++;
      if (at >= length) throw Fault("a thread ran past the end of the program");
      const Instruction& instruction = first[at];
      if (counts_requests && instruction.accesses_memory) ++thread.turns[at];
      if (bool(registers[instruction.guard]) == instruction.negated) continue;
      multiplications += instruction.multiplies;
      instruction.run(thread);
    }
    counts.instructions += instructions;
    counts.multiplications += multiplications;
  }

  // Lets a warp go on if all of it waits for the same thing. A shuffle orders no memory.
  bool release(Thread* warp, const std::vector<Instruction>& program) {
    const Thread::State state = warp->state;
    if (state != Thread::at_exchange && state != Thread::at_warp_barrier) return false;
    for (int lane = 1; lane < warp_size; ++lane)
      if (warp[lane].state != state) return false;
    for (int lane = 0; lane < warp_size; ++lane) {
      if (state == Thread::at_exchange) program[warp[lane].next - 1].exchange(warp[lane], warp);
      warp[lane].state = Thread::running;
    }
    serve_requests(warp);
    warp_epochs_[warp->id / warp_size] += state == Thread::at_warp_barrier;
    return true;
  }

  const Launch& launch_;
  std::vector<Wide> shared_;
  std::size_t shared_bytes_;
  std::vector<Word> words_;
  int epoch_ = 0, warp_epochs_[1024 / warp_size] = {};
  Requests requests_[1024 / warp_size];
};

}  // namespace standin
