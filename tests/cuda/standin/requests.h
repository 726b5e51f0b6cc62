// What a GPU's memories would have to do for a kernel, counted by request.
//
// A request is one load or store of a whole warp. Here threads run one after another, so a request
// is put together afterwards: it is the k-th time that each lane came to one instruction since the
// warp last met. That is exact unless lanes branch around an access in only some turns of a loop.
//
// A warp goes on after a global load, and waits at the first instruction that names the register.
// By then all its other loads are taken to have arrived too. This follows the order of the PTX,
// which ptxas may change.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <map>
#include <set>
#include <tuple>
#include <vector>

namespace standin {

using Bits = std::uint64_t;
constexpr int warp_size = 32;

// `Controls` in tests/cuda/standin/__init__.py has the same fields, and says what each counts.
struct Counts {
  std::int64_t instructions, multiplications, shared_loads, barriers, global_bytes;
  std::int64_t global_requests, global_sectors, global_lines, waits;
  std::int64_t shared_requests, shared_wavefronts, shared_least_wavefronts;
};

struct Access {
  std::size_t instruction;
  int turn, lane;
  bool is_shared;
  Bits address, bytes;

  auto request() const { return std::tie(instruction, turn, is_shared); }
};

// The accesses of one warp.
class Requests {
 public:
  void add(const Access& access) { accesses_.push_back(access); }
  void add_wait(std::size_t instruction, int lane) { ++waits_[instruction][lane]; }

  // Counts the requests so far, and forgets them.
  void serve(Counts& counts) {
    std::sort(accesses_.begin(), accesses_.end(),
              [](const Access& a, const Access& b) { return a.request() < b.request(); });
    for (std::size_t at = 0; at < accesses_.size();) {
      const Access& first = accesses_[at];
      Request lanes = {};
      for (; at < accesses_.size() && accesses_[at].request() == first.request(); ++at)
        lanes[accesses_[at].lane] = &accesses_[at];
      if (first.is_shared) serve_shared(lanes, first.bytes, counts);
      else serve_global(lanes, counts);
    }
    accesses_.clear();
    for (const auto& [_, of_lane] : waits_)
      counts.waits += *std::max_element(of_lane.begin(), of_lane.end());
    waits_.clear();
  }

 private:
  using Request = const Access* [warp_size];  // null for a lane that takes no part
  static constexpr Bits sector_bytes = 32, line_bytes = 128, banks = 32, bank_bytes = 4;

  static void serve_global(const Request& lanes, Counts& counts) {
    std::set<Bits> sectors, lines;
    for (const Access* access : lanes) {
      if (!access) continue;
      sectors.insert(access->address / sector_bytes);
      lines.insert(access->address / line_bytes);
    }
    ++counts.global_requests;
    counts.global_sectors += sectors.size();
    counts.global_lines += lines.size();
  }

  // Whether the lanes whose numbers differ in this bit always ask for the same address.
  static bool come_in_pairs(const Request& lanes, int bit) {
    for (int lane = 0; lane < warp_size; ++lane) {
      const Access *own = lanes[lane], *other = lanes[lane ^ bit];
      if (own && other && own->address != other->address) return false;
    }
    return true;
  }

  // A wavefront takes one word from each bank. Wide accesses are served for as many lanes at a time
  // as would fill the banks once, or for twice as many where the lanes come in pairs.
  static void serve_shared(const Request& lanes, Bits bytes, Counts& counts) {
    int together = int(banks * bank_bytes / std::max(bytes, bank_bytes));
    if (together < warp_size && (come_in_pairs(lanes, 1) || come_in_pairs(lanes, 2))) together *= 2;
    ++counts.shared_requests;
    for (int start = 0; start < warp_size; start += together) {
      std::set<Bits> words_of_bank[banks];
      for (int lane = start; lane < start + together; ++lane)
        for (Bits byte = 0; lanes[lane] && byte < bytes; byte += bank_bytes) {
          const Bits word = (lanes[lane]->address + byte) / bank_bytes;
          words_of_bank[word % banks].insert(word);
        }
      std::size_t wavefronts = 0;
      for (const auto& words : words_of_bank) wavefronts = std::max(wavefronts, words.size());
      counts.shared_wavefronts += wavefronts;
      counts.shared_least_wavefronts += wavefronts > 0;
    }
  }

  std::vector<Access> accesses_;
  std::map<std::size_t, std::array<int, warp_size>> waits_;  // at each instruction
};

}  // namespace standin
