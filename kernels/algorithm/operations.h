// The list of operations that both drivers read: each one's name in Python, and its class here.
#pragma once

// clang-format off
#define BE_OPERATIONS(each)         \
  each(expm, Expm)                  \
  each(expm_reverse, ExpmReverse)   \
  each(expm1, Expm)                 \
  each(frechet, Frechet)            \
  each(phi, Phi)                    \
  each(phi_reverse, PhiReverse)     \
  each(hold, Hold)                  \
  each(hold_reverse, HoldReverse)   \
  each(noise, Noise)                \
  each(noise_reverse, NoiseReverse) \
  each(diffusion, Diffusion)        \
  each(stationary, Stationary)      \
  each(propagate, Propagate)
// clang-format on

#ifndef BE_NAMES_ONLY
#include "algorithm/diffusion.h"
#include "algorithm/expm.h"
#include "algorithm/expm_reverse.h"
#include "algorithm/frechet.h"
#include "algorithm/hold.h"
#include "algorithm/hold_reverse.h"
#include "algorithm/noise.h"
#include "algorithm/noise_reverse.h"
#include "algorithm/phi.h"
#include "algorithm/phi_reverse.h"
#include "algorithm/propagate.h"
#include "algorithm/stationary.h"
#endif
