// The extension module, on the stable ABI and the buffer protocol. Its one caller is
// batched_expm/_kernels/cpu.py.
#include <Python.h>

#include "driver.h"
#include "pool.h"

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
#ifdef BE_X86
BE_DECLARE(avx2)
BE_DECLARE(avx512)
#endif

namespace {

struct Build {
  const char* name;
  bool runs_here;
  Worker workers[2][2];  // by [complex][double]
};

#ifdef BE_X86
const bool has_avx2 =
    (__builtin_cpu_init(), __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"));
#ifdef BE_CHECKED  // there the 64-byte vectors are emulated, so that any machine can test their
                   // logic
const bool has_avx512 = has_avx2;
#else
const bool has_avx512 = has_avx2 && __builtin_cpu_supports("avx512f") &&
                        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
#endif
const Build builds[] = {BE_BUILD(baseline, true), BE_BUILD(avx2, has_avx2),
                        BE_BUILD(avx512, has_avx512)};
#else
const Build builds[] = {BE_BUILD(baseline, true)};
#endif
constexpr long build_count = sizeof builds / sizeof *builds;

struct Buffers {
  Py_buffer view[job_arrays] = {};

  ~Buffers() {
    for (Py_buffer& one : view)
      if (one.obj) PyBuffer_Release(&one);
  }
};

PyObject* refuse(const char* why) {
  PyErr_SetString(PyExc_ValueError, why);
  return nullptr;
}

// run(build, kind, complex, thread_limit, recipe, a, t, operand, first, second) -> threads
PyObject* run(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  if (count != 5 + job_arrays) return refuse("the kernel is of another version; reinstall");
  long settings[4];
  for (int i = 0; i < 4; ++i) settings[i] = PyLong_AsLong(arguments[i]);
  const auto [build, kind, complex, thread_limit] = settings;
  char* recipe;
  Py_ssize_t recipe_bytes;
  if (PyErr_Occurred() || PyBytes_AsStringAndSize(arguments[4], &recipe, &recipe_bytes))
    return nullptr;
  if (build < 0 || build >= build_count || !builds[build].runs_here) return refuse("no such build");

  Buffers buffers;
  char* origin[job_arrays] = {};
  for (int i = 0; i < job_arrays; ++i) {
    if (arguments[5 + i] == Py_None) continue;
    const int flags = i < 3 ? PyBUF_STRIDES : PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE;
    if (PyObject_GetBuffer(arguments[5 + i], &buffers.view[i], flags)) return nullptr;
    origin[i] = static_cast<char*>(buffers.view[i].buf);
  }
  const Py_buffer &result = buffers.view[3], &last = buffers.view[4].obj ? buffers.view[4] : result;
  const bool wide = result.itemsize == (complex ? 16 : 8);
  if (recipe_bytes != Py_ssize_t(wide ? sizeof(Recipe<double>) : sizeof(Recipe<float>)))
    return refuse("the kernel is of another version; reinstall");
  if (result.len == 0) return PyLong_FromLong(0);

  const int axes = result.ndim - 2;
  Job job{Kind(kind), int(result.shape[axes]), int(last.shape[axes + 1]), recipe, {}, nullptr};
  RunQueue queue(origin);
  for (int i = 0; i < job_arrays; ++i)
    if (const Py_buffer& view = buffers.view[i]; view.obj)
      job.strides[i] = {0, view.strides[view.ndim - 2], view.strides[view.ndim - 1]};
  for (int index = 0; index < axes; ++index) {
    Axis axis{result.shape[index], {}};
    for (int i = 0; i < job_arrays; ++i) {
      const Py_buffer& view = buffers.view[i];
      const int own = index - (result.ndim - view.ndim);
      if (view.obj && own >= 0 && view.shape[own] != 1) axis.stride[i] = view.strides[own];
    }
    queue.add_axis(axis);
  }
  // Still under the GIL, since this reads the environment.
  const int threads = queue.schedule(job, int(result.itemsize), complex, int(thread_limit));
  PyThreadState* state = PyEval_SaveThread();
  const bool done = execute(builds[build].workers[complex != 0][wide], job, threads);
  PyEval_RestoreThread(state);
  return done ? PyLong_FromLong(threads) : PyErr_NoMemory();
}

// The names of the builds that this processor runs, narrowest first; `run` takes an index.
PyObject* list_builds(PyObject*, PyObject*) {
  long count = 0;
  while (count < build_count && builds[count].runs_here) ++count;
  PyObject* names = PyTuple_New(count);
  for (long i = 0; names && i < count; ++i)
    PyTuple_SetItem(names, i, PyUnicode_FromString(builds[i].name));
  return names;
}

PyObject* count_threads(PyObject*, PyObject*) { return PyLong_FromLong(available_threads()); }

PyMethodDef functions[] = {
    {"run", reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(run)), METH_FASTCALL,
     nullptr},
    {"builds", list_builds, METH_NOARGS, nullptr},
    {"threads", count_threads, METH_NOARGS, nullptr},
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_batched_expm_cpu", nullptr, 0, functions, {}, {}, {}, {}};

}  // namespace

PyMODINIT_FUNC PyInit__batched_expm_cpu() { return PyModuleDef_Init(&definition); }
