#include "cpu/launch.h"

#include <algorithm>
#include <iterator>

#include "contract/operations.h"

// cpu/workers/ defines one for each operation, build and dtype. It is null for a dtype that an
// operation does not take.
#define BE_WORKERS_OF(name, build)                                               \
  name##_##build##_float_1, name##_##build##_double_1, name##_##build##_float_2, \
      name##_##build##_double_2
#define BE_DECLARE(name)                                                        \
  extern const Worker BE_WORKERS_OF(name, baseline), BE_WORKERS_OF(name, avx2), \
      BE_WORKERS_OF(name, avx512);
BE_OPERATIONS(BE_DECLARE)

namespace {

#define BE_COUNT(name) +1
constexpr int operations = BE_OPERATIONS(BE_COUNT);

struct Build {
  const char* name;
  bool runs_here;
  Worker workers[operations][4];  // the second index is 2 is_complex + is_double
};

#if defined(BE_HAS_avx2) || defined(BE_HAS_avx512)
bool has_avx2() {
  __builtin_cpu_init();
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

[[maybe_unused]] bool has_avx512() {
#ifdef BE_CHECKED
  return has_avx2();  // the 64-byte vectors are emulated, so that any machine can test their logic
#else
  return has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
         __builtin_cpu_supports("avx512vl");
#endif
}
#endif

#define BE_BASELINE(name) {BE_WORKERS_OF(name, baseline)},
#define BE_AVX2(name) {BE_WORKERS_OF(name, avx2)},
#define BE_AVX512(name) {BE_WORKERS_OF(name, avx512)},

// Those that have been compiled, narrowest first.
const Build builds[] = {
#ifdef BE_HAS_baseline
    {"baseline", true, {BE_OPERATIONS(BE_BASELINE)}},
#endif
#ifdef BE_HAS_avx2
    {"avx2", has_avx2(), {BE_OPERATIONS(BE_AVX2)}},
#endif
#ifdef BE_HAS_avx512
    {"avx512", has_avx512(), {BE_OPERATIONS(BE_AVX512)}},
#endif
};

Worker worker_for(const PreparedCall& call, Machine machine) {
  return builds[machine.build].workers[call.operation][call.dtype()];
}

}  // namespace

const char* build_name(long index) {
  const bool runs = index >= 0 && index < long(std::size(builds)) && builds[index].runs_here;
  return runs ? builds[index].name : nullptr;
}

const char* PreparedCall::read(Reader reader, Machine machine, std::ptrdiff_t arrays) {
  const bool complete = ExpectedArrays::read(reader, arrays) && reader.take<Settings>(*this) &&
                        (is_double ? reader.take(recipe.in_double) : reader.take(recipe.in_single));
  if (!complete || reader.left || operation < 0 || operation >= operations) return malformed_call;
  if (!build_name(machine.build)) return "this processor does not run that build of the kernel";
  return worker_for(*this, machine) ? nullptr : "the kernel does not take this dtype";
}

Launch::Launch(const PreparedCall& call, Machine machine, const Stacks& stacks)
    : worker_(worker_for(call, machine)), queue_(int(call.slots), call.run_pages) {
  job_.n = int(call.n);
  job_.operands = int(call.operands);
  job_.slots = int(call.slots);
  job_.steps = call.steps;
  job_.recipe = &call.recipe;
  int rank = 0;
  for (int i = 0; i < job_.slots; ++i)
    if (const Stack& x = stacks[i]; x.rank) {
      queue_.origin[i] = x.data;
      job_.strides[i] = {0, x.stride[x.rank - 2], x.stride[x.rank - 1]};
      job_.rows[i] = x.rows();
      job_.columns[i] = x.columns();
      rank = std::max(rank, x.rank);
    }
  for (int back = rank; back > 2; --back) {
    Axis axis{1, {}};
    for (int i = 0; i < job_.slots; ++i)
      if (const int own = stacks[i].rank - back; own >= 0 && stacks[i].shape[own] != 1) {
        axis.length = std::max(axis.length, stacks[i].shape[own]);
        axis.stride[i] = stacks[i].stride[own];
      }
    if (back == call.fold_axis) queue_.fold(axis, unsigned(call.folded));
    else queue_.add_axis(axis);
  }
  const double worthwhile = queue_.schedule(job_, 1e-3 * double(call.page_picoseconds));
  threads_ = int(std::clamp(worthwhile, 1., double(machine.thread_limit)));
}
