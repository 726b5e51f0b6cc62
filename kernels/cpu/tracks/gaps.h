// Sorts the tracks of a run by which entries of y they miss, so that like ones can share their
// work.
#pragma once

#include <algorithm>
#include <cstdint>

#include "cpu/job.h"
#include "spaces/space.h"

namespace {

template <class Stored>
class Gaps {
 public:
  int order[longest_run];

  Gaps(const Job& job, const Run& run) : job_(job), run_(run) {
    for (int track = 0; track < run.pages; ++track) {
      std::uint64_t hash = 0;
      each_entry([&](std::ptrdiff_t offset, std::uint64_t place) {
        if (misses(track, offset)) hash = ((hash + place) * 0x9e3779b97f4a7c15u ^ hash >> 29) | 1;
      });
      hashes_[track] = hash;
      order[track] = track;
    }
    std::stable_sort(order, order + run.pages,
                     [&](int a, int b) { return hashes_[a] < hashes_[b]; });
  }

  // How many tracks, from this place in the order on, miss the same entries.
  int like(int first) const {
    int end = first + 1;
    while (end < run_.pages && are_alike(order[first], order[end])) ++end;
    return end - first;
  }

 private:
  template <class Visit>
  void each_entry(Visit visit) const {
    const Strides& strides = job_.strides[slot_y];
    std::uint64_t place = 0;
    for (std::ptrdiff_t k = 0; k < job_.rows[slot_y]; ++k) {
      for (std::ptrdiff_t j = 0; j < job_.columns[slot_y]; ++j)
        visit(k * strides.row + j * strides.column, ++place);
      if (k % 256 == 255) spend(256. * double(job_.columns[slot_y]));
    }
  }

  bool misses(int track, std::ptrdiff_t offset) const {
    const char* entry = run_.first[slot_y] + track * job_.strides[slot_y].page + offset;
    const Stored value = *reinterpret_cast<const Stored*>(entry);
    return value != value;
  }

  bool are_alike(int a, int b) const {
    bool alike = hashes_[a] == hashes_[b];
    if (alike && hashes_[a] != 0)  // which only a track without gaps has
      each_entry([&](std::ptrdiff_t offset, std::uint64_t) {
        alike &= misses(a, offset) == misses(b, offset);
      });
    return alike;
  }

  const Job& job_;
  const Run& run_;
  std::uint64_t hashes_[longest_run];
};

}  // namespace
