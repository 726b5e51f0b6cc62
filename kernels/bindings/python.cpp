// The extension module, on the stable ABI. `run` is for batched_expm/_engines/cpu.py.
#include <Python.h>

#include <array>

#include "bindings/xla.h"
#include "cpu/launch.h"
#include "cpu/pool.h"
#include "digest.h"

namespace {

PyObject* refuse(const char* why) {
  PyErr_SetString(PyExc_ValueError, why);
  return nullptr;
}

// The arrays of one call. Each is a buffer, or a float for a page of one number, or a tuple of an
// address, a shape, strides in numbers and the name of a dtype.
class Arrays {
 public:
  Stacks stacks;

  explicit Arrays(const PreparedCall& call) : call_(call) {}
  ~Arrays() {
    for (int i = 0; i < held_; ++i) PyBuffer_Release(buffers_ + i);
  }

  // False after an exception.
  bool take(PyObject* x, int slot) {
    const bool is_result = slot >= call_.operands;
    if (PyTuple_Check(x)) return describe(x, stacks[slot]);
    if (!is_result && PyFloat_Check(x)) return hold(PyFloat_AsDouble(x), slot);
    return borrow(x, stacks[slot], is_result);
  }

  bool has_dense_results() const {
    const auto is_dense = [&](const Stack& x) {
      return x.is_dense(call_.number_bytes(), call_.steps > 0);
    };
    return std::all_of(stacks + call_.operands, stacks + call_.slots, is_dense);
  }

  // False if an array has no memory, or is not aligned.
  bool can_be_read() const {
    return std::all_of(stacks, stacks + call_.slots, [&](const Stack& x) {
      auto low_bits = reinterpret_cast<std::uintptr_t>(x.data);
      for (int axis = 0; axis < x.rank; ++axis) low_bits |= x.stride[axis];
      return x.rank == 0 || (x.data && low_bits % call_.real_bytes() == 0);
    });
  }

 private:
  bool borrow(PyObject* x, Stack& stack, bool is_result) {
    static const char* const formats[] = {"f", "d", "Zf", "Zd"};
    Py_buffer& buffer = buffers_[held_];
    if (PyObject_GetBuffer(x, &buffer, is_result ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) return false;
    ++held_;
    const char* native = PY_LITTLE_ENDIAN ? "@=^<" : "@=^>";  // the marks of our own byte order
    const char* format = buffer.format ? buffer.format + std::strspn(buffer.format, native) : "B";
    if (std::strcmp(format, formats[call_.dtype()])) return refuse(other_dtype);
    if (buffer.ndim > Stack::max_rank) return refuse(other_shape);
    stack.data = static_cast<char*>(buffer.buf);
    stack.rank = buffer.ndim;
    std::copy_n(buffer.shape, stack.rank, stack.shape);
    if (buffer.strides) std::copy_n(buffer.strides, stack.rank, stack.stride);
    else stack.set_dense_strides(call_.number_bytes());
    return true;
  }

  bool hold(double value, int slot) {
    Number& number = numbers_[slot];
    if (call_.is_double) number.in_double = {value, 0};
    else number.in_single = {float(value), 0};
    Stack& stack = stacks[slot];
    stack.data = reinterpret_cast<char*>(&number);
    stack.rank = 2;
    stack.shape[0] = stack.shape[1] = 1;
    stack.set_dense_strides(call_.number_bytes());
    return true;
  }

  bool describe(PyObject* x, Stack& stack) const {
    static const char* const names[] = {"float32", "float64", "complex64", "complex128"};
    if (PyTuple_Size(x) != 4) return refuse(malformed_call);
    PyObject *shape = PyTuple_GetItem(x, 1), *strides = PyTuple_GetItem(x, 2);
    PyObject* dtype = PyTuple_GetItem(x, 3);
    if (!PyUnicode_Check(dtype) || PyUnicode_CompareWithASCIIString(dtype, names[call_.dtype()]))
      return refuse(other_dtype);
    const Py_ssize_t rank = PyTuple_Size(shape);
    if (rank < 0 || rank > Stack::max_rank || PyTuple_Size(strides) != rank)
      return refuse(other_shape);
    stack.rank = int(rank);
    stack.data = static_cast<char*>(PyLong_AsVoidPtr(PyTuple_GetItem(x, 0)));
    for (int axis = 0; axis < stack.rank; ++axis) {
      stack.shape[axis] = PyLong_AsSsize_t(PyTuple_GetItem(shape, axis));
      stack.stride[axis] = call_.number_bytes() * PyLong_AsSsize_t(PyTuple_GetItem(strides, axis));
    }
    return !PyErr_Occurred();
  }

  union Number {
    std::array<float, 2> in_single;
    std::array<double, 2> in_double;
  };

  const PreparedCall& call_;
  Number numbers_[array_slots];
  Py_buffer buffers_[array_slots];
  int held_ = 0;
};

// run(settings, build, threads, *arrays): whether the arrays, less each None, could be read where
// they lie. Any that are not what the settings were prepared for raise ValueError.
PyObject* run(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  char* bytes;
  Py_ssize_t length;
  if (count < 3 || count > 3 + array_slots) return refuse(malformed_call);
  if (PyBytes_AsStringAndSize(arguments[0], &bytes, &length)) return nullptr;
  const Machine machine{PyLong_AsLong(arguments[1]), PyLong_AsLong(arguments[2])};
  if (PyErr_Occurred()) return nullptr;
  PyObject* given[array_slots];
  const auto is_there = [](PyObject* x) { return x != Py_None; };
  count = std::copy_if(arguments + 3, arguments + count, given, is_there) - given;
  PreparedCall call;
  if (const char* fault = call.read({bytes, std::size_t(length)}, machine, count))
    return refuse(fault);
  Arrays arrays(call);
  for (int slot = 0, next = 0; slot < call.slots; ++slot)
    if (call.has(slot) && !arrays.take(given[next++], slot)) return nullptr;
  if (!call.match(arrays.stacks)) return refuse(other_shape);
  if (!arrays.has_dense_results()) return refuse("a result is not dense");
  if (!arrays.can_be_read()) Py_RETURN_FALSE;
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
