// What white noise does to a system.
#include "algorithm/diffusion.h"
#include "algorithm/noise.h"
#include "algorithm/noise_reverse.h"
#include "algorithm/stationary.h"
#include "cpu/work.h"

BE_WORKER(noise) = work_in_a_space<Noise>;
BE_WORKER(noise_reverse) = work_in_a_space<NoiseReverse>;
BE_WORKER(stationary) = work_in_a_space<Stationary>;
BE_WORKER(diffusion) = work_in_a_space<Diffusion>;
