// x[k] = Ad[k] x[k-1] + Bd[k] u[k] + Gd[k] z[k], the counterpart of
// batched_expm/_operations/propagate.py.
//
// A recurrence has no use for a space. Each driver has a loop of its own over one of these.
#pragma once

#include "algorithm/exponential.h"

namespace {

// A row of numbers for each step, or one for all.
template <class Number>
struct Sequence {
  const char* first;  // null if it is absent
  long long step_bytes, entry_bytes, length;

  BE_INLINE bool varies() const { return step_bytes != 0; }
  BE_INLINE Number at(long long step, long long entry) const {
    return *reinterpret_cast<const Number*>(first + step * step_bytes + entry * entry_bytes);
  }
};

// M[k] y[k], where a row of M is a flattened matrix and an absent M is the identity.
template <class Number>
struct Term {
  Sequence<Number> matrix, vector;

  // Entry i.
  BE_INLINE Number at(long long step, int i) const {
    if (!vector.first) return Number{};
    if (!matrix.first) return vector.at(step, i);
    Number sum{};
    for (long long j = 0; j < vector.length; ++j)
      accumulate(sum, matrix.at(step, i * vector.length + j), vector.at(step, j));
    return sum;
  }
};

template <class Number>
struct Trajectory {
  Sequence<Number> ad, x0;
  Term<Number> terms[2];

  // `sequence(array)` finds this trajectory's page.
  template <class Find>
  BE_INLINE explicit Trajectory(Find sequence)
      : ad(sequence(0)),
        x0(sequence(1)),
        terms{{sequence(2), sequence(3)}, {sequence(4), sequence(5)}} {}
};

template <class Space>
struct Propagate : Operation {
  struct Slots {
    enum { Ad, x0, Bd, u, Gd, z, x };
  };
  static constexpr bool is_time_loop = true;
};

}  // namespace
