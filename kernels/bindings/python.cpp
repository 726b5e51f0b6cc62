// The extension module, on the stable ABI. `run` is for batched_expm/_engines/cpu.py, which
// has checked the shapes and dtypes, and has made the results.
#include <Python.h>

#include "bindings/xla.h"
#include "cpu/launch.h"
#include "cpu/pool.h"
#include "digest.h"

namespace {

// The arrays of one call. Each is a buffer, or an address, a shape and strides in numbers.
class Arrays {
 public:
  Stack stacks[array_slots];

  ~Arrays() {
    for (int i = 0; i < held_; ++i) PyBuffer_Release(buffers_ + i);
  }

  // False after an exception, or for an array that cannot be read where it lies.
  bool take(PyObject* x, int slot, const PreparedCall& call) {
    Stack& stack = stacks[slot];
    if (!(PyTuple_Check(x) ? describe(x, stack, call.number_bytes()) : borrow(x, stack)))
      return false;
    auto misalignment = reinterpret_cast<std::uintptr_t>(stack.data);
    for (int axis = 0; axis < stack.rank; ++axis) misalignment |= stack.stride[axis];
    return stack.data && misalignment % call.real_bytes() == 0;
  }

 private:
  bool borrow(PyObject* x, Stack& stack) {
    Py_buffer& buffer = buffers_[held_];
    if (PyObject_GetBuffer(x, &buffer, PyBUF_STRIDES)) return false;
    ++held_;
    stack.data = static_cast<char*>(buffer.buf);
    stack.rank = buffer.ndim;
    std::copy_n(buffer.shape, stack.rank, stack.shape);
    std::copy_n(buffer.strides, stack.rank, stack.stride);
    return true;
  }

  static bool describe(PyObject* x, Stack& stack, int number_bytes) {
    PyObject *shape = PyTuple_GetItem(x, 1), *strides = PyTuple_GetItem(x, 2);
    if (!strides || (stack.rank = int(PyTuple_Size(shape))) > Stack::max_rank) return false;
    stack.data = static_cast<char*>(PyLong_AsVoidPtr(PyTuple_GetItem(x, 0)));
    for (int axis = 0; axis < stack.rank; ++axis) {
      stack.shape[axis] = PyLong_AsSsize_t(PyTuple_GetItem(shape, axis));
      stack.stride[axis] = number_bytes * PyLong_AsSsize_t(PyTuple_GetItem(strides, axis));
    }
    return !PyErr_Occurred();
  }

  Py_buffer buffers_[array_slots];
  int held_ = 0;
};

PyObject* refuse(const char* why) {
  PyErr_SetString(PyExc_ValueError, why);
  return nullptr;
}

// run(settings, build, threads, *arrays): whether the arrays, less each None, could be read.
PyObject* run(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  char* bytes;
  Py_ssize_t length;
  if (count < 3 || count > 3 + array_slots) return refuse(malformed_call);
  if (PyBytes_AsStringAndSize(arguments[0], &bytes, &length)) return nullptr;
  const Machine machine{PyLong_AsLong(arguments[1]), PyLong_AsLong(arguments[2])};
  PyObject* given[array_slots];
  const auto is_there = [](PyObject* x) { return x != Py_None; };
  count = std::copy_if(arguments + 3, arguments + count, given, is_there) - given;
  PreparedCall call;
  if (const char* fault = call.read(bytes, length, machine, count)) return refuse(fault);
  Arrays arrays;
  for (int slot = 0, next = 0; slot < array_slots; ++slot)
    if (call.has(slot) && !arrays.take(given[next++], slot, call))
      return PyErr_Occurred() ? nullptr : PyBool_FromLong(false);
  Launch launch(call, machine, arrays.stacks);
  int threads = launch.useful_threads();
  // Still under the GIL, since this reads the environment.
  if (threads > 1) threads = std::min(threads, available_threads());
  PyThreadState* state = PyEval_SaveThread();
  Watch watch([&state] {
    PyEval_RestoreThread(state);
    const bool raised = PyErr_CheckSignals() < 0;
    state = PyEval_SaveThread();
    return raised;
  });
  const bool done = launch.run(threads, watch);
  PyEval_RestoreThread(state);
  if (watch.has_stopped()) return nullptr;
  return done ? PyBool_FromLong(true) : PyErr_NoMemory();
}

PyObject* list_builds(PyObject*, PyObject*) {
  long count = 0;
  while (build_name(count)) ++count;
  PyObject* names = PyTuple_New(count);
  for (long i = 0; names && i < count; ++i)
    PyTuple_SetItem(names, i, PyUnicode_FromString(build_name(i)));
  return names;
}

PyObject* count_threads(PyObject*, PyObject*) { return PyLong_FromLong(available_threads()); }

template <void* (*handler)(xla::Frame*)>
PyObject* wrap_handler(PyObject*, PyObject*) {
  return PyCapsule_New(reinterpret_cast<void*>(handler), nullptr, nullptr);
}

// add_cuda_kernel(key, device, context, function)
PyObject* add_cuda_kernel(PyObject*, PyObject* arguments) {
  long long key;
  int device;
  unsigned long long context, function;
  if (!PyArg_ParseTuple(arguments, "LiKK", &key, &device, &context, &function)) return nullptr;
  xla::add_kernel(key, device,
                  {reinterpret_cast<void*>(context), reinterpret_cast<void*>(function)});
  Py_RETURN_NONE;
}

PyMethodDef functions[] = {
    {"run", reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(run)), METH_FASTCALL,
     nullptr},
    {"builds", list_builds, METH_NOARGS, nullptr},

    {"threads", count_threads, METH_NOARGS, nullptr},
    {"xla_handler", wrap_handler<xla::handle_cpu>, METH_NOARGS, nullptr},
    {"xla_cuda_handler", wrap_handler<xla::handle_cuda>, METH_NOARGS, nullptr},
    {"add_cuda_kernel", add_cuda_kernel, METH_VARARGS, nullptr},
    {},
};

int add_digest(PyObject* module) { return PyModule_AddStringConstant(module, "digest", BE_DIGEST); }

PyModuleDef_Slot slots[] = {{Py_mod_exec, reinterpret_cast<void*>(add_digest)}, {}};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_batched_expm_cpu", nullptr, 0, functions, slots, {}, {}, {}};

}  // namespace

PyMODINIT_FUNC PyInit__batched_expm_cpu() { return PyModuleDef_Init(&definition); }
