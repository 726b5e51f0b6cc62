// The order in which a run's pages fill the lanes. Pages that share vectors all wait for the one
// with the most squarings, so it pays to put like with like. The order changes no result.
#pragma once

#include "cpu/pages/transfer.h"

namespace {

template <class Real, int parts, int group>
struct Order {
  using V = Vector<Real>;
  static constexpr int lanes = Traits<V>::lanes, keys_at_once = BE_VECTOR_BYTES / sizeof(int);

  int index[longest_run + group + keys_at_once];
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
  template <int count>
  static BE_INLINE V energies(const char* first, std::ptrdiff_t stride) {
    using Wide = WideColumns<Real>;
    using Block = typename Choice<count >= Wide::depth, Wide, Columns<Real>>::Type;
    V sum{};
    for (int i = 0; i + Block::depth <= count; i += Block::depth) {
      const auto row = [&](int lane) BE_LAMBDA { return first + lane * stride + i * sizeof(Real); };
      for (const V x : Block::gather(row).column) accumulate(sum, x, x);
    }
    return sum;
  }

  // Sorts roughly by the Frobenius norm of tA; false if that is not worthwhile.
  template <int N>
  BE_OUTLINED bool sort(const Job& job, const Run& run) {
    const int n = N ? N : job.n;
    const Strides &a = job.strides[slot_a], &t = job.strides[slot_t];
    const bool dense = is_contiguous<Real, parts>(a, n, n) ||
                       is_contiguous<Real, parts>({0, a.column, a.row}, n, n);
    if (run.pages < 3 * group || !dense) return false;
    Real size[longest_run + keys_at_once];
    const auto each = [&](const char* page, std::ptrdiff_t stride, auto visit, int first = 0)
                          BE_LAMBDA {
                            for (int i = first; i < run.pages; ++i)
                              visit(size[i], page + i * stride);
                          };
    if (a.page) {
      int done = 0;
      for (; N > 1 && n * n * parts <= lanes + 1 && done + lanes <= run.pages; done += lanes)
        store_unaligned(size + done,
                        energies<N * N * parts>(run.first[slot_a] + done * a.page, a.page));
      each(
          run.first[slot_a], a.page,
          [&](Real& x, const char* page) BE_LAMBDA { x = energy(page, n * n * parts); }, done);
    } else {
      const Real shared = energy(run.first[slot_a], n * n * parts);
      each(nullptr, 0, [&](Real& x, const char*) BE_LAMBDA { x = shared; });
    }
    if (job.rows[slot_t] == 1)
      each(run.first[slot_t], t.page, [](Real& x, const char* page) { x *= energy(page, parts); });
    sift(size, run.pages);
    pad(run.pages);
    kept = 0;
    return true;
  }

  // Each pass takes out the pages below a limit, which grows by one squaring. A page's key is
  // the float of its size, with its number in the last bits.
  BE_INLINE void sift(Real* size, int pages) {
    using Keys = Vector<int>;
    using Sizes = Vector<Real, keys_at_once * sizeof(Real)>;
    constexpr int page_bits = longest_run - 1, growth = 2 << 23;  // a factor of 4
    constexpr int first_limit = 0x3fa00000;  // 1.25, below which few pages need a squaring
    int keys[longest_run + keys_at_once];
    store_unaligned(size + pages, Sizes{});
    const Keys numbers = __builtin_convertvector(lane_numbers<Vector<float>>(), Keys);
    for (int i = 0; i < pages; i += keys_at_once) {
      const auto x = __builtin_convertvector(load_unaligned<Sizes>(size + i), Vector<float>);
      store_unaligned(keys + i, (Keys(x) & ~page_bits) | (numbers + i));
    }
    for (int placed = 0, limit = first_limit; placed < pages; limit += growth) {
      const int count = pages - placed;
      const bool is_last = count <= group || limit > first_limit + 20 * growth;
      for (int i = 0, left = 0; i < count; i += keys_at_once) {
        const Keys x = load_unaligned<Keys>(keys + i);
        const unsigned all = (1u << smaller(count - i, keys_at_once)) - 1;
        const unsigned below = is_last ? all : all & Traits<Vector<float>>::bits(x < limit);
        placed += store_chosen(index + placed, x & page_bits, below);
        left += store_chosen(keys + left, x, all & ~below);
      }
    }
  }
};

}  // namespace
