// The CPU's loop over a trajectory. The state lies across vectors, and each matrix is held by
// columns, so that a step is one short chain of multiply-adds.
#pragma once

#include <algorithm>

#include "algorithm/propagate.h"
#include "cpu/job.h"
#include "spaces/simd.h"

namespace {

// N is the order where that is fixed at compile time. Then one vector holds the state, and the
// numbers of a row lie side by side.
template <class Real, int parts, int N>
class Recurrence {
  using Number = NumberOf<Real, parts>;
  using V =
      Vector<Real, N == 0 ? BE_VECTOR_BYTES : std::max<int>(16, sizeof(Real) * (N == 3 ? 4 : N))>;
  using Cell = NumberOf<V, parts>;
  static constexpr int lanes = sizeof(V) / sizeof(Real), ahead = 32;

 public:
  static bool work(const Job& job) {
    const int n = N ? N : job.n, height = (n + lanes - 1) / lanes;
    const std::ptrdiff_t first = job.columns[3], second = job.columns[5];
    auto* columns =
        static_cast<Cell*>(scratch_memory((n + first + second) * height * sizeof(Cell)));
    if (!columns) return false;
    for (Run run; next_run(job.queue, run);)
      for (int page = 0; page < run.pages; ++page) {
        const auto start = [&](int array) {
          return run.first[array] + page * job.strides[array].page;
        };
        const Trajectory<Number> trajectory([&](int array) -> Sequence<Number> {
          const Strides& strides = job.strides[array];
          return {start(array), job.rows[array] > 1 ? strides.row : 0, strides.column,
                  job.columns[array]};
        });
        Cell* const gains[] = {columns + n * height, columns + (n + first) * height};
        follow(trajectory, reinterpret_cast<Number*>(start(6)), job.rows[6], n, columns, gains);
      }
    return true;
  }

 private:
  static BE_INLINE void put(V& x, int lane, Real value) { x[lane] = value; }
  static BE_INLINE void put(Complex<V>& z, int lane, Complex<Real> value) {
    z.re[lane] = value.re;
    z.im[lane] = value.im;
  }
  static BE_INLINE Real get(const V& x, int lane) { return x[lane]; }
  static BE_INLINE Complex<Real> get(const Complex<V>& z, int lane) {
    return {z.re[lane], z.im[lane]};
  }

  // `count` entries of a step's row, `stride` apart.
  static BE_INLINE Cell gather(Sequence<Number> from, long step, long entry, long stride,
                               int count) {
    if (N) from.entry_bytes = sizeof(Number);
    Cell x{};
    if constexpr (N == lanes && parts == 1)
      if (stride == 1)
        return load_unaligned<V>(from.first + step * from.step_bytes + entry * sizeof(Real));
    BE_UNROLL for (int lane = 0; lane < (N ? N : count); ++lane)
        put(x, lane, from.at(step, entry + lane * stride));
    return x;
  }

  static BE_INLINE void pack(Cell* columns, const Sequence<Number>& matrix, long step, int n,
                             long width) {
    for (int i = 0; i < n; i += lanes)
      BE_UNROLL for (long j = 0; j < width; ++j)* columns++ =
          gather(matrix, step, i * width + j, width, std::min(lanes, n - i));
  }

  // total + the sum of entry(j) columns[j], in two chains.
  template <class Entry>
  static BE_INLINE Cell add_product(Cell total, const Cell* columns, long width, Entry entry) {
    Cell other{};
    long j = 0;
    BE_UNROLL for (; j + 1 < width; j += 2) {
      accumulate(total, entry(j), columns[j]);
      accumulate(other, entry(j + 1), columns[j + 1]);
    }
    if (j < width) accumulate(total, entry(j), columns[j]);
    return width > 1 ? total + other : total;
  }

  static BE_INLINE void follow(const Trajectory<Number> trajectory, Number* const states,
                               long steps, int order, Cell* memory, Cell* const (&gains)[2]) {
    const int n = N ? N : order;
    Cell registers[N ? N : 1], state = N ? gather(trajectory.x0, 0, 0, 1, n) : Cell{};
    Cell* const ad = N ? registers : memory;
    pack(ad, trajectory.ad, 0, n, n);
    Number* x = states;
    for (long step = 0; step < steps; ++step, x += n) {
      if (trajectory.ad.varies()) {
        __builtin_prefetch(trajectory.ad.first + (step + ahead) * trajectory.ad.step_bytes);
        pack(ad, trajectory.ad, step, n, n);
      }
      for (int i = 0; i < n; i += lanes) {
        const int count = std::min(lanes, n - i);
        Cell sum{};
        BE_UNROLL for (int t = 0; t < 2; ++t) {
          const auto& [matrix, vector] = trajectory.terms[t];
          const Sequence<Number>& y = vector;
          const auto entry = [&](long j) BE_LAMBDA { return y.at(step, j); };
          if (!y.first) continue;
          if (!matrix.first) {
            sum = sum + gather(y, step, i, 1, count);
            continue;
          }
          if (i == 0 && (step == 0 || matrix.varies()))
            pack_gain(gains[t], matrix, step, n, y.length);
          const Cell* columns = gains[t] + i / lanes * y.length;
          sum = y.length == N ? add_product(sum, columns, N, entry)
                              : add_product(sum, columns, y.length, entry);
        }
        state = add_product(sum, ad + i / lanes * n, n, [&](long j) BE_LAMBDA {
          return N ? get(state, int(j)) : step ? x[j - n] : trajectory.x0.at(0, j);
        });
        if constexpr (parts == 1) BE_COPY(x + i, &state, sizeof(Real) * (N ? N : count));
        else
          for (int lane = 0; lane < count; ++lane) x[i + lane] = get(state, lane);
      }
      if (step % 1024 == 1023) spend(1024.0 * n * n);
    }
    set_the_rest_nan(states, steps * n, n);
  }

  static BE_OUTLINED void pack_gain(Cell* columns, Sequence<Number> matrix, long step, int n,
                                    long width) {
    pack(columns, matrix, step, N ? N : n, width);
  }

  // A state that is not finite leaves none after it that is, so the last one tells.
  static BE_OUTLINED void set_the_rest_nan(Number* states, long count, int n) {
    const auto is_bad = [](Number x) { return !(binade(x) < Real(__builtin_inf())); };
    if (std::none_of(states + count - n, states + count, is_bad)) return;
    const long first = (std::find_if(states, states + count, is_bad) - states) / n * n;
    std::fill_n(reinterpret_cast<Real*>(states + first), (count - first) * parts,
                Real(__builtin_nan("")));
  }
};

template <class Real, int parts>
bool work_on_recurrence(const Job& job) {
  for (int array = 0; array < job.operands; ++array)
    if (job.columns[array] > 1 && job.strides[array].column != sizeof(Real) * parts)
      return Recurrence<Real, parts, 0>::work(job);
  if (job.n == 1) return Recurrence<Real, parts, 1>::work(job);
  if (job.n == 2) return Recurrence<Real, parts, 2>::work(job);
  if constexpr (parts == 1) {
    if (job.n == 3) return Recurrence<Real, parts, 3>::work(job);
    if (job.n == 4) return Recurrence<Real, parts, 4>::work(job);
    if constexpr (8 * sizeof(Real) <= BE_VECTOR_BYTES)
      if (job.n == 8) return Recurrence<Real, parts, 8>::work(job);
  }
  return Recurrence<Real, parts, 0>::work(job);
}

}  // namespace
