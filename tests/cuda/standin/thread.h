// A thread, its registers, and the instructions that the threads of a warp run.
#pragma once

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

// Some threads of one warp, with a bit for each.
using Lanes = std::uint32_t;
constexpr Lanes all_lanes = ~Lanes{};

template <class Function>
[[gnu::always_inline]] inline void for_each(Lanes lanes, Function function) {
  if (lanes == all_lanes)
    for (int lane = 0; lane < warp_size; ++lane) function(lane);
  else
    for (; lanes; lanes &= lanes - 1) function(__builtin_ctz(lanes));
}

// One thread's registers. Those of a warp are interleaved, so that its lanes lie side by side.
struct Registers {
  Bits* first;

  Registers of_lane(int lane) const { return {first + lane}; }

  template <class T>
  T get(std::ptrdiff_t index) const {
    T value;
    std::memcpy(&value, first + index * warp_size, sizeof value);
    return value;
  }
  template <class T>
  void set(std::ptrdiff_t index, T value) const {
    Bits bits = 0;
    std::memcpy(&bits, &value, sizeof value);
    first[index * warp_size] = bits;
  }
};

class Block;

struct Thread : Registers {
  enum State { running, at_exchange, at_warp_barrier, at_block_barrier, done };

  Block& block;
  int id;
  std::vector<char> local;
  std::size_t next = 0;
  State state = running;
  std::uint32_t offered = 0;  // to the rest of the warp
  // How often it came to each load or store since its warp last met, if requests are counted.
  std::map<std::size_t, int> turns = {};
  std::vector<int> loading = {};  // the registers that global loads have yet to fill, likewise
};

// Runs an instruction in some lanes of the warp that starts at this thread.
using Run = std::function<void(Thread* warp, Lanes)>;

struct Instruction {
  static constexpr int unguarded = -1;

  Run run;
  int guard = unguarded;
  bool negated = false;
  bool multiplies = false;
  bool accesses_memory = false;
  bool is_unwatched = false;    // an access whose races only the order of the threads can show
  bool changes_course = false;  // it may branch, wait or end
  std::vector<int> registers, results;  // all that it names, and those of its first operand
  Run exchange;                         // once the whole warp has offered
};

}  // namespace standin
