// The list of operations that both drivers read: each one's name in Python, and its class here.
#pragma once

// clang-format off
#define BE_OPERATIONS(each) \
  each(expm, Expm)          \
  each(expm1, Expm)         \
  each(frechet, Frechet)    \
  each(phi, Phi)            \
  each(hold, Hold)          \
  each(noise, Noise)

// clang-format on

#ifndef BE_NAMES_ONLY
#include "algorithm/expm.h"
#include "algorithm/frechet.h"
#include "algorithm/hold.h"
#include "algorithm/noise.h"
#include "algorithm/phi.h"
#endif
