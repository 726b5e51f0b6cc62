// A task's numbers, as batched_expm/_engines/packing.py lays them out; whole numbers too are reals.
// Their meaning is in batched_expm/_methods/recipe.py.
#pragma once

constexpr char stale_kernel[] = "the kernel is of another version than the package; reinstall";

// Drivers hold a task's arrays in one row: the operands in their order, and then the results.
constexpr int operand_slots = 6, result_slots = 3, array_slots = operand_slots + result_slots;
constexpr int array_a = 0, array_t = 1, array_result = operand_slots;

template <class Real>
struct Scheme {
  Real log_threshold, powers, nested, g;
  Real p[4], q[4], b[4], d[4], c[4];
};

template <class Real>
struct Recipe {
  Real k, phi_lowered, phi_mantissa, phi_exponent, less;
  Real reach, cluster, ceiling, tol;
  Real driven, series_degree, longest_chain, legendre_terms;
  Real doubt, most_doublings;
  Real log_longest_path, path_factors, evenness;
  Real slack, largest_lift, top_degree, scheme_count;
  Scheme<Real> schemes[4];
};
