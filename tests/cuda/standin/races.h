// Finds races in shared memory. Each word remembers who touched it since the last barriers.
#pragma once

#include "thread.h"

namespace standin {

class RaceDetector {
 public:
  static constexpr Bits word_bytes = 4;  // bytes that share a word are not told apart

  explicit RaceDetector(std::size_t bytes) : words_(bytes / word_bytes + 1) {}

  void touch(int thread, Bits offset, std::size_t bytes, bool writes) {
    const Touch now = block_barriers_ << block_shift | Bits(thread / warp_size) << warp_shift |
                      warp_barriers_[thread / warp_size] << lane_bits | thread % warp_size;
    if (!writes && !is_written_)
      return put_off_.push_back({now, unsigned(offset), unsigned(bytes)});
    if (!is_written_)
      for (const Read& read : put_off_) check(read.touch, read.offset, read.bytes, false);
    is_written_ = true;
    check(now, offset, bytes, writes);
  }

  void pass_warp_barrier(int warp) { ++warp_barriers_[warp]; }

  void pass_block_barrier() {
    ++block_barriers_;
    is_written_ = false;
    put_off_.clear();
  }

 private:
  // From the highest bits down: the block's barriers so far, the warp, the warp's barriers so far,
  // and the lane. Zero is before everything.
  using Touch = Bits;
  static constexpr int lane_bits = 5, warp_shift = 32, block_shift = warp_shift + 5;

  struct Word {
    Touch writer, first, last;  // the last two are readers
  };

  struct Read {
    Touch touch;
    unsigned offset, bytes;
  };

  void check(Touch now, Bits offset, std::size_t bytes, bool writes) {
    bool race = false;
    Word* word = &words_[offset / word_bytes];
    for (std::size_t done = 0; done < bytes; done += word_bytes, ++word) {
      const bool has_other_reader = clashes(word->first, now);
      race |= clashes(word->writer, now);
      if (writes) {
        race |= has_other_reader || clashes(word->last, now);
        *word = {now, 0, 0};
      } else {
        (has_other_reader ? word->last : word->first) = now;
      }
    }
    if (race && bytes >= word_bytes)
      throw Fault("a race in shared memory, with no barrier between two threads");
  }

  // No barrier lies between two touches of different threads if the highest field in which they
  // differ is the warp or the lane.
  static bool clashes(Touch then, Touch now) {
    const auto is_in = [difference = then ^ now](int low_bit, int end_bit) {
      return difference - (Bits(1) << low_bit) < (Bits(1) << end_bit) - (Bits(1) << low_bit);
    };
    return is_in(warp_shift, block_shift) | is_in(0, lane_bits);
  }

  std::vector<Word> words_;
  // Since the block's last barrier. Reads cannot race before a write, and most never meet one.
  bool is_written_ = false;
  std::vector<Read> put_off_;
  Bits block_barriers_ = 1, warp_barriers_[1024 / warp_size] = {};
};

}  // namespace standin
