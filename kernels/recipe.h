// A task's numbers, as batched_expm/_kernels/packing.py lays them out; whole numbers too are reals.
// Their meaning is in batched_expm/_methods/recipe.py.
#pragma once

enum class Kind { expm, expm1, frechet, phi, hold, noise };

// The arrays of a task, in the order in which drivers hold them.
enum Array { array_a, array_t, array_operand, array_first, array_second, array_count };

template <class Real>
struct Scheme {
  Real log_threshold, powers, nested, g;
  Real p[4], q[4], b[4], d[4], c[4];
};

template <class Real>
struct Recipe {
  Real k, reach, cluster, driven, series_degree, longest_chain, scheme_count;
  Scheme<Real> schemes[4];
};
