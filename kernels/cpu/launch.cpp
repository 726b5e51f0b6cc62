#include "cpu/launch.h"

#include <algorithm>
#include <cstring>
#include <iterator>

#define BE_DECLARE(name)                                                                    \
  bool name##_float_1(const Job&), name##_double_1(const Job&), name##_float_2(const Job&), \
      name##_double_2(const Job&);
#define BE_BUILD(name, runs)                                                 \
  {                                                                          \
    #name, runs, {                                                           \
      {name##_float_1, name##_double_1}, { name##_float_2, name##_double_2 } \
    }                                                                        \
  }

BE_DECLARE(baseline)
BE_DECLARE(avx2)
BE_DECLARE(avx512)

namespace {

struct Build {
  const char* name;
  bool runs_here;
  Worker workers[2][2];  // by [complex][double]
};

// The first BE_BUILDS of these have been compiled.
#if BE_BUILDS > 1
const bool has_avx2 =
    (__builtin_cpu_init(), __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"));
#ifdef BE_CHECKED
// The 64-byte vectors are emulated, so that any machine can test their logic.
const bool has_avx512 = has_avx2;
#else
const bool has_avx512 = has_avx2 && __builtin_cpu_supports("avx512f") &&
                        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
#endif
#endif
const Build builds[] = {
    BE_BUILD(baseline, true),
#if BE_BUILDS > 1
    BE_BUILD(avx2, has_avx2),
#endif
#if BE_BUILDS > 2
    BE_BUILD(avx512, has_avx512),
#endif
};

}  // namespace

const char* build_name(long index) {
  const bool runs = index >= 0 && index < long(std::size(builds)) && builds[index].runs_here;
  return runs ? builds[index].name : nullptr;
}

const char* Settings::read(const char* bytes, std::size_t length, Machine machine,
                           std::ptrdiff_t arrays) {
  constexpr std::size_t header = offsetof(Settings, recipe);
  std::memcpy(this, bytes, std::min(length, sizeof *this));
  if (length < header || length != header + (wide ? sizeof recipe.wide : sizeof recipe.narrow) ||
      __builtin_popcountll(present) != arrays)
    return stale_kernel;
  return build_name(machine.build) ? nullptr
                                   : "this processor does not run that build of the kernel";
}

Launch::Launch(const Settings& settings, Machine machine, const Stack (&stacks)[array_slots])
    : worker_(builds[machine.build].workers[settings.complex != 0][settings.wide != 0]) {
  job_.operation = int(settings.operation), job_.n = int(settings.n), job_.steps = settings.steps;

  job_.recipe = &settings.recipe;
  int rank = 0;
  for (int i = 0; i < array_slots; ++i)
    if (const Stack& x = stacks[i]; x.rank) {
      queue_.origin[i] = x.data;
      job_.strides[i] = {0, x.stride[x.rank - 2], x.stride[x.rank - 1]};
      job_.rows[i] = x.rows(), job_.columns[i] = x.columns();
      rank = std::max(rank, x.rank);
    }
  for (int back = rank; back > 2; --back) {
    Axis axis{1, {}};
    for (int i = 0; i < array_slots; ++i)
      if (const int own = stacks[i].rank - back; own >= 0 && stacks[i].shape[own] != 1)
        axis.length = std::max(axis.length, stacks[i].shape[own]),
        axis.stride[i] = stacks[i].stride[own];
    if (back == settings.fold_axis)
      queue_.fold(axis, settings.fold_pages, unsigned(settings.folded));
    else queue_.add_axis(axis);
  }
  const double worthwhile = queue_.schedule(job_, settings.number_bytes(), settings.complex);
  threads_ = int(std::clamp(worthwhile, 1., double(machine.thread_limit)));
}
