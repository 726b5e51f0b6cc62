// What the drivers ask of an operation on pages, and what they give it.
#pragma once

#include "contract/recipe.h"
#include "contract/slots.h"
#include "spaces/space.h"

namespace {

template <class Space>
struct Exponential;

// The `Core` of an operation that takes no exponential.
template <class Space>
struct RecipeOnly {
  const Recipe<typename Space::Real>& recipe;

  BE_INLINE RecipeOnly(Allocator<Space>, const Recipe<typename Space::Real>& recipe)
      : recipe(recipe) {}
};

// What a driver knows of a task before any page.
template <class Space, class Core = Exponential<Space>>
struct Setup : Allocator<Space> {
  // Held apart from the operation, since a pointer into itself would keep an object out of
  // registers.
  Core& core;
  int k;               // the order of phi
  bool only_t_varies;  // whether all operands but t stay the same from page to page
};

// What the drivers assume of an operation unless it says otherwise.
struct Operation {
  template <class Space>
  using Core = Exponential<Space>;
  // Whether it is the exponential alone. A small page of that takes so few instructions that the
  // CPU works on two vectors at once, and first tries cpu/pages/plain.h.
  static constexpr bool is_expm = false;
  // The CPU has code of its own for each real order up to this one, and each complex order up to
  // half of it. It always has for order 1. Each order lengthens the build, so what is seldom used
  // has fewer.
  static constexpr int largest_fixed = 4;
  // Whether its results may be sums over pages.
  static constexpr bool folds = false;
  // How many matrices it takes from the arena itself.
  static constexpr int arena_matrices(int /* k */) { return 0; }
};

}  // namespace
