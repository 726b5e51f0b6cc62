// The order in which a run's pages fill the lanes. Pages that share vectors all wait for the one
// with the most squarings, so it pays to put like with like. The order changes no result.
#pragma once

#include "cpu/pages/transfer.h"

namespace {

template <class Real, int parts, int group>
struct Order {
  using V = Vector<Real>;
  static constexpr int lanes = Traits<V>::lanes, classes = 32;

  int index[longest_run + group];
  int kept = 0;  // how many indices are known to be in place

  // Spare lanes repeat the last page, and store the same values again.
  BE_INLINE void pad(int pages) {
    for (int i = pages; i % group; ++i) index[i] = index[pages - 1];
  }

  BE_INLINE void keep(int pages) {
    for (int i = kept; i < pages; ++i) index[i] = i;
    pad(pages);
    kept = pages;
  }

  // The sum of the squares of `count` reals, but for a remainder that fills no vector.
  static BE_INLINE Real energy(const char* page, int count) {
    if (count < lanes) {
      const Real* x = reinterpret_cast<const Real*>(page);
      Real sum = 0;
      for (int i = 0; i < count; ++i) accumulate(sum, x[i], x[i]);
      return sum;
    }
    V sum{};
    for (int i = 0; i + lanes <= count; i += lanes) {
      const V x = load_unaligned<V>(page + i * sizeof(Real));
      accumulate(sum, x, x);
    }
    return sum_of_lanes(sum);
  }

  // The same for a vector's worth of small pages at once, by whole blocks of their numbers.
  static BE_INLINE V energies(const char* first, std::ptrdiff_t stride, int count) {
    using Block = Columns<Real>;
    V sum{};
    for (int i = 0; i + Block::depth <= count; i += Block::depth) {
      const auto row = [&](int lane) BE_LAMBDA { return first + lane * stride + i * sizeof(Real); };
      for (const V x : Block::gather(row).column) accumulate(sum, x, x);
    }
    return sum;
  }

  // A counting sort by the Frobenius norm of tA, in half octaves; false if that is not worthwhile.
  template <int N>
  BE_OUTLINED bool sort(const Job& job, const Run& run) {
    const int n = N ? N : job.n;
    const Strides &a = job.strides[slot_a], &t = job.strides[slot_t];
    const bool dense = is_contiguous<Real, parts>(a, n, n) ||
                       is_contiguous<Real, parts>({0, a.column, a.row}, n, n);
    if (run.pages < 3 * group || !dense) return false;
    Real size[longest_run];
    const auto each = [&](const char* page, std::ptrdiff_t stride, auto visit, int first = 0)
                          BE_LAMBDA {
                            for (int i = first; i < run.pages; ++i)
                              visit(size[i], page + i * stride);
                          };
    if (a.page) {
      int done = 0;
      for (; N > 1 && n * n * parts < lanes && done + lanes <= run.pages; done += lanes)
        store_unaligned(size + done,
                        energies(run.first[slot_a] + done * a.page, a.page, n * n * parts));
      each(
          run.first[slot_a], a.page,
          [&](Real& x, const char* page) BE_LAMBDA { x = energy(page, n * n * parts); }, done);
    } else {
      const Real shared = energy(run.first[slot_a], n * n * parts);
      each(nullptr, 0, [&](Real& x, const char*) BE_LAMBDA { x = shared; });
    }
    if (job.rows[slot_t] == 1)
      each(run.first[slot_t], t.page, [](Real& x, const char* page) { x *= energy(page, parts); });
    // Pages without squarings are most, and need no counting.
    struct {
      short page, size;
    } large[longest_run];
    int start[classes + 1] = {}, small = 0, others = 0;
    for (int i = 0; i < run.pages; ++i) {
      const int exponent = int(bit_cast<BitsOf<Real>>(size[i]) >> Format<Real>::fraction_bits) -
                           Format<Real>::max_exponent;
      index[small] = i;
      large[others] = {short(i), short(smaller(exponent, classes - 1))};
      small += exponent < 0;
      others += exponent >= 0;
    }
    start[0] = small;
    for (int i = 0; i < others; ++i) ++start[large[i].size + 1];
    for (int c = 1; c < classes; ++c) start[c] += start[c - 1];
    for (int i = 0; i < others; ++i) index[start[large[i].size]++] = large[i].page;
    pad(run.pages);
    kept = 0;
    return true;
  }
};

}  // namespace
