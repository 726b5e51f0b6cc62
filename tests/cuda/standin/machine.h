// One block of threads. To its memory it is as if each thread ran alone until it must wait, which
// is as far from lockstep as CUDA allows.
//
// For speed, the lanes of a warp do run together while their order cannot matter: in arithmetic, in
// their own memory, and in shared memory, where a race is found in any order. From the first access
// of another kind they go on one after another.
#pragma once

#include "races.h"

namespace standin {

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

using Program = std::vector<Instruction>;

class Block {
 public:
  std::vector<Thread> threads;
  Counts& counts;

  // Memory starts as NaN.
  Block(const Program& program, std::size_t shared_bytes, const Launch& launch)
      : counts(launch.counts),
        program_(program),
        launch_(launch),
        shared_(shared_bytes / sizeof(Wide) + 1, Wide{~Bits{}, ~Bits{}}),
        shared_bytes_(shared_bytes),
        races_(shared_bytes) {}

  char* shared_base() { return reinterpret_cast<char*>(shared_.data()); }
  bool is_shared(Bits address) { return address - Bits(shared_base()) < shared_bytes_; }

  void touch_shared(Thread& thread, Bits offset, std::size_t bytes, bool writes) {
    if (offset + bytes > shared_bytes_) throw Fault("an access outside shared memory");
    races_.touch(thread.id, offset, bytes, writes);
    counts.shared_loads += !writes;
    if (launch_.counts_requests) record(thread, true, offset, bytes);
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
    if (!launch_.counts_requests) return;
    record(thread, false, address, bytes);
    const std::vector<int>& results = program_[at_].results;
    if (!writes) thread.loading.insert(thread.loading.end(), results.begin(), results.end());
  }

  void run() {
    const int count = int(threads.size());
    for (bool alive = true; alive;) {
      for (int i = 0; i < count; i += warp_size)
        advance_warp(&threads[launch_.backwards ? count - warp_size - i : i]);
      bool moved = false;
      for (int first = 0; first < count; first += warp_size) moved |= release(&threads[first]);
      if (moved) continue;
      alive = false;
      for (Thread& thread : threads) {
        if (thread.state == Thread::done) continue;
        if (thread.state != Thread::at_block_barrier) throw Fault("a deadlock within a warp");
        thread.state = Thread::running;
        alive = true;
      }
      for (int first = 0; first < count; first += warp_size) serve_requests(&threads[first]);
      races_.pass_block_barrier();
    }
  }

 private:
  struct alignas(16) Wide {
    Bits low, high;
  };

  template <class Condition>
  static Lanes those(Lanes lanes, Condition holds) {
    Lanes found = 0;
    for_each(lanes, [&](int lane) { found |= Lanes(holds(lane)) << lane; });
    return found;
  }

  static Lanes running(const Thread* warp, Lanes lanes) {
    return those(lanes, [&](int lane) { return warp[lane].state == Thread::running; });
  }

  void record(Thread& thread, bool is_shared, Bits address, Bits bytes) {
    requests_[thread.id / warp_size].add(
        {at_, thread.turns[at_], thread.id % warp_size, is_shared, address, bytes});
  }

  void wait_for_operands(Thread& thread) {
    const std::vector<int>&named = program_[at_].registers, &loading = thread.loading;
    if (std::find_first_of(named.begin(), named.end(), loading.begin(), loading.end()) ==
        named.end())
      return;
    requests_[thread.id / warp_size].add_wait(at_, thread.id % warp_size);
    thread.loading.clear();
  }

  void serve_requests(Thread* warp) {
    if (!launch_.counts_requests) return;
    requests_[warp->id / warp_size].serve(counts);
    for (int lane = 0; lane < warp_size; ++lane) warp[lane].turns.clear();
  }

  void advance_warp(Thread* warp) {
    advance(warp, all_lanes, false);
    for (int i = 0; i < warp_size; ++i) {
      const int lane = launch_.backwards ? warp_size - 1 - i : i;
      if (warp[lane].state == Thread::running) advance(warp, Lanes(1) << lane, true);
    }
  }

  // Until each lane waits or, unless it is alone, has come to an unwatched access. The lanes that
  // are furthest behind go first, so that those which have branched apart join again.
  void advance(Thread* warp, Lanes lanes, bool is_alone) {
    while ((lanes = running(warp, lanes))) {
      std::size_t start = program_.size(), end = start;
      for_each(lanes, [&](int lane) { start = std::min(start, warp[lane].next); });
      if (start == end) throw Fault("a thread ran past the end of the program");
      const Lanes behind = those(lanes, [&](int lane) { return warp[lane].next == start; });
      for_each(lanes & ~behind, [&](int lane) { end = std::min(end, warp[lane].next); });
      if (program_[start].is_unwatched && !is_alone) lanes &= ~behind;
      else run_straight(warp, behind, start, end);
    }
  }

  // From `start`, as far as `end`, a change of course or the next unwatched access.
  void run_straight(Thread* warp, Lanes lanes, std::size_t start, std::size_t end) {
    std::size_t stop = start + 1;
    while (stop < end && !program_[stop - 1].changes_course && !program_[stop].is_unwatched) ++stop;
    for_each(lanes, [&](int lane) { warp[lane].next = stop; });
    counts.instructions += (stop - start) * __builtin_popcount(lanes);
    for (at_ = start; at_ < stop; ++at_) {
      const Instruction& instruction = program_[at_];
      if (launch_.counts_requests && instruction.accesses_memory)
        for_each(lanes, [&](int lane) { ++warp[lane].turns[at_]; });
      const auto passes_guard = [&](int lane) {
        return bool(warp->of_lane(lane).get<Bits>(instruction.guard)) != instruction.negated;
      };
      const Lanes active =
          instruction.guard == Instruction::unguarded ? lanes : those(lanes, passes_guard);
      if (instruction.multiplies) counts.multiplications += __builtin_popcount(active);
      if (launch_.counts_requests)
        for_each(active, [&](int lane) { wait_for_operands(warp[lane]); });
      instruction.run(warp, active);
    }
  }

  // Lets a warp go on if all of it waits for the same thing. A shuffle orders no memory.
  bool release(Thread* warp) {
    const Thread::State state = warp->state;
    if (state != Thread::at_exchange && state != Thread::at_warp_barrier) return false;
    for (int lane = 1; lane < warp_size; ++lane)
      if (warp[lane].state != state) return false;
    if (state == Thread::at_warp_barrier) races_.pass_warp_barrier(warp->id / warp_size);
    else exchange(warp);
    for (int lane = 0; lane < warp_size; ++lane) warp[lane].state = Thread::running;
    serve_requests(warp);
    return true;
  }

  // The lanes may wait at different instructions.
  void exchange(Thread* warp) {
    for (Lanes left = all_lanes; left;) {
      const std::size_t next = warp[__builtin_ctz(left)].next;
      const Lanes lanes = those(left, [&](int lane) { return warp[lane].next == next; });
      program_[next - 1].exchange(warp, lanes);
      left &= ~lanes;
    }
  }

  const Program& program_;
  const Launch& launch_;
  std::size_t at_ = 0;  // the instruction that is running
  std::vector<Wide> shared_;
  std::size_t shared_bytes_;
  RaceDetector races_;
  Requests requests_[1024 / warp_size];
};

}  // namespace standin
