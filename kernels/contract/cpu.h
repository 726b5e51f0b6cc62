// What Python tells the CPU kernel.
#pragma once

// Which build of the kernel runs, and on how many threads at most.
struct Machine {
  long long build, thread_limit;
};

// A task for arrays of given shapes. Its `Recipe` follows it.
struct Settings {
  long long operation;  // its place in BE_OPERATIONS
  long long is_complex, is_double;
  long long n;
  long long steps;             // of a time loop, and 0 for any other operation
  long long operands, slots;   // how many slots are the operands', and how many there are in all
  long long filled;            // a bit for each slot that holds an array
  long long page_picoseconds;  // about how long one page takes
  long long run_pages;         // how many pages a thread takes at a time
  long long folded;            // a bit for each slot whose result is one sum for each run
  long long fold_axis;         // the axis of those runs, counted from the end of a stack's shape
};
