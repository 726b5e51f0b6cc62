// Sizes that both Python and the kernels work with. Python reads whole numbers, and functions that
// return a polynomial in their arguments.
#pragma once

// Up to this order a page or a track may take one lane. Beyond it, all lanes overflow the caches.
constexpr int largest_in_lanes = 24;
constexpr int widest_vector = 16;  // in lanes, of any build
constexpr int longest_run = 1024;  // in pages, that can be sorted

// Gd takes at most so many Legendre terms for one state, and one more for each further state of a
// chain of up to this length.
constexpr int single_legendre_terms = 5, double_legendre_terms = 8, longest_factored_chain = 24;

// How many numbers the filter's reverse pass keeps of a step, with n states and p sensors.
constexpr long long filter_record(long long n, long long p) {
  return n + n * n + p * n + p + p * p;
}
