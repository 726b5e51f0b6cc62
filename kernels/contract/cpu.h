// What Python tells the CPU kernel.
#pragma once

// Which build of the kernel runs, and on how many threads at most.
struct Machine {
  long long build, thread_limit;
};

// A task for the arrays of the `Signature` before it. Its `Recipe` follows it.
struct Settings {
  long long operation;  // its place in BE_OPERATIONS
  long long n;
  long long steps;             // of a time loop, and 0 for any other operation
  long long page_picoseconds;  // about how long one page takes
  long long run_pages;         // how many pages a thread takes at a time
};
