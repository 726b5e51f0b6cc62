// The numbers that steer the default method; batched_expm/_methods/recipe.py gives the reasons.
//
// Python reads the structs of this folder and fills them by name
// (batched_expm/_contract.py), so each is declared only here. A field is a `long long`, a
// `Real`, another struct of this folder, or an array of one of these. A recipe holds its whole
// numbers as reals too.
#pragma once

// One way to evaluate the Taylor polynomial; see algorithm/core/polynomial.h.
template <class Real>
struct Scheme {
  Real log_threshold;  // log2 of the largest norm that it serves
  Real powers;         // how many of X, X^2, X^3 and X^6 it uses
  Real nested;         // whether it has the inner product Z
  Real g;
  Real p[4], q[4], b[4], d[4], c[4];
};

// `LogarithmRecipe` in batched_expm/_methods/logarithm.py.
template <class Real>
struct LogarithmRecipe {
  Real degree, series_limit;
  Real atanh[26], inverse_root[26];
  Real roundoff, detuning, turn, unscaled_gap;
  Real most_roots, most_steps, quick_steps;
  Real largest_residual, largest_correction, negligible_correction, least_determinant;
};

template <class Real>
struct Recipe {
  Real k;                                        // `Task.k`
  Real phi_lowered, phi_mantissa, phi_exponent;  // `PhiScaling`
  Real less;                                     // the multiple of I that is taken off the result
  Real reach;                                    // `Precision.reach`
  Real cluster;                                  // `CLUSTER`, or 0 if no page may be shifted
  Real ceiling;                                  // log2 of the largest further operand
  Real takes_time;                               // whether the second slot is for t, or else t = 1
  Real tol;
  Real driven;  // `DRIVEN`
  Real series_degree, longest_chain, legendre_terms, least_squarings;
  Real least_pivot, pivot_floor;                  // `PivotFloor`
  Real doubt, most_doublings, largest_error;      // of the stationary covariance
  Real unbalanced, balanced, balancing_sweeps;    // `UNBALANCED`, `BALANCED` and `MOST_SWEEPS`
  Real log_longest_path, path_factors, evenness;  // of positive pages
  Real slack, largest_lift;                       // `SLACK` and `LARGEST_LIFT`
  Real top_degree, scheme_count;
  Scheme<Real> schemes[4];
  LogarithmRecipe<Real> logarithm;
};
