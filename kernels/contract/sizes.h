// Sizes that both Python and the kernels work with. Python reads whole numbers, and functions that
// return a polynomial in their arguments.
#pragma once

// Up to this order a page or a track may take one lane. Beyond it, all lanes overflow the caches.
constexpr int largest_in_lanes = 24;
constexpr int widest_vector = 16;    // in lanes, of any build
constexpr int longest_run = 1024;    // in pages, that can be sorted
constexpr int diagonal_vectors = 8;  // of tracks of order 1, that the CPU follows at once

// Gd takes at most so many Legendre terms for one state, and one more for each further state of a
// chain of up to this length.
constexpr int single_legendre_terms = 5, double_legendre_terms = 8, longest_factored_chain = 24;

// The CPU kernel counts the entries of a step's matrix, and the columns of a page, in an int.
constexpr int widest_row = 67108864;

// How many numbers the filter's tape keeps of a step, for n states, p sensors and so many means.
constexpr long long filter_record(long long n, long long p, long long groups) {
  return n * n + n + p * n + p + groups * (n + p);
}
