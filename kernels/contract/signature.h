// The arrays that a call was prepared for. The ways into the kernels refuse any others.
#pragma once

#include "contract/slots.h"

// The lengths of each array's axes follow it, slot by slot.
struct Signature {
  long long is_complex, is_double;
  long long operands, slots;     // how many slots are the operands', and how many there are in all
  long long ranks[array_slots];  // 0 for a slot that holds no array
  long long folded;              // a bit for each result that has one sum for each block of pages
  long long fold_axis;           // the axis of the blocks, counted from the end of a stack's shape
  long long fold_pages;          // the pages of a block
  // Whether XLA cuts the call along its batch axes, which all arrays then have. Along an axis
  // where an array has length 1, a shard gets any number of copies.
  long long is_shard;
};
