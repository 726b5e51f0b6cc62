// The operations that have kernels, by their names in Python. Operation `name` is the class `Name`
// in algorithm/*/name.h, and one file of cpu/workers/ compiles it for the CPU.
#pragma once

// clang-format off
#define BE_OPERATIONS(each) \
  each(expm)                \
  each(expm_reverse)        \
  each(frechet)             \
  each(phi)                 \
  each(phi_reverse)         \
  each(hold)                \
  each(hold_reverse)        \
  each(noise)               \
  each(noise_reverse)       \
  each(diffusion)           \
  each(diffusion_reverse)   \
  each(stationary)          \
  each(logm)                \
  each(logm_reverse)        \
  each(propagate)           \
  each(propagate_reverse)   \
  each(kalman)              \
  each(kalman_reverse)      \
  each(smoother)
// clang-format on
