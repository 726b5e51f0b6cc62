// How the extension reads and makes the arrays of NumPy and of PyTorch. `locate` returns false
// for an array that the kernel cannot read as it is, and `make` null after an exception.
#pragma once

#include <Python.h>
#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <numpy/ndarrayobject.h>

#include <memory>

#include "launch.h"

namespace {

struct Release {
  void operator()(PyObject* object) const { Py_DECREF(object); }
};
using Owned = std::unique_ptr<PyObject, Release>;

class NumPy {
 public:
  NumPy(const Settings& settings, PyObject*)
      : type_(settings.complex ? (settings.wide ? NPY_CDOUBLE : NPY_CFLOAT)
                               : (settings.wide ? NPY_DOUBLE : NPY_FLOAT)) {}

  bool locate(PyObject* x, Stack& stack) const {
    auto* array = reinterpret_cast<PyArrayObject*>(x);
    if (!PyArray_CheckExact(x) || PyArray_TYPE(array) != type_ || !PyArray_ISBEHAVED_RO(array))
      return false;
    stack.data = PyArray_BYTES(array), stack.rank = PyArray_NDIM(array);
    std::copy_n(PyArray_DIMS(array), stack.rank, stack.shape);
    std::copy_n(PyArray_STRIDES(array), stack.rank, stack.stride);
    return true;
  }

  Owned make(Stack& stack) const {
    Owned x(PyArray_SimpleNew(stack.rank, stack.shape, type_));
    if (x) stack.data = PyArray_BYTES(reinterpret_cast<PyArrayObject*>(x.get()));
    return x;
  }

 private:
  const int type_;
};

// Through the tensors' Python methods, so that the build needs no PyTorch. A NumPy view would be
// slower, and would fix the size of the storage for good. The caller vouches that the tensors are
// plain data on the CPU.
class Torch {
 public:
  Torch(const Settings& settings, PyObject* a) : number_bytes_(settings.number_bytes()), a_(a) {}

  bool locate(PyObject* x, Stack& stack) const {
    if (x != a_) {
      const Owned dtype(PyObject_GetAttr(x, names().dtype));
      if (!dtype || dtype != Owned(PyObject_GetAttr(a_, names().dtype))) return false;
    }
    stack.rank = read(Owned(PyObject_GetAttr(x, names().shape)), stack.shape, 1);
    if (stack.rank < 0 || read(call(x, names().stride), stack.stride, number_bytes_) < 0)
      return false;
    return find_data(x, stack) && (stack.data || stack.is_empty());
  }

  Owned make(Stack& stack) const {
    const Owned shape(PyTuple_New(stack.rank));
    for (int axis = 0; shape && axis < stack.rank; ++axis)
      PyTuple_SetItem(shape.get(), axis, PyLong_FromSsize_t(stack.shape[axis]));
    if (PyErr_Occurred()) return nullptr;
    const Owned new_empty(PyObject_GetAttr(a_, names().new_empty));
    Owned x(new_empty ? PyObject_CallObject(new_empty.get(), shape.get()) : nullptr);
    return x && find_data(x.get(), stack) ? std::move(x) : nullptr;
  }

 private:
  struct Names {
    PyObject *dtype = PyUnicode_InternFromString("dtype"),
             *shape = PyUnicode_InternFromString("shape"),
             *stride = PyUnicode_InternFromString("stride"),
             *data_ptr = PyUnicode_InternFromString("data_ptr"),
             *new_empty = PyUnicode_InternFromString("new_empty");
  };
  static const Names& names() {
    static const Names interned;
    return interned;
  }

  static Owned call(PyObject* x, PyObject* method) {
    return Owned(PyObject_CallMethodObjArgs(x, method, nullptr));
  }

  // A tuple of integers, times `unit`. Returns its length, or -1.
  static int read(Owned tuple, std::ptrdiff_t* to, int unit) {
    const Py_ssize_t length = tuple ? PyTuple_Size(tuple.get()) : -1;
    if (length > RunQueue::max_axes) return -1;
    for (Py_ssize_t i = 0; i < length; ++i)
      to[i] = unit * PyLong_AsSsize_t(PyTuple_GetItem(tuple.get(), i));
    return PyErr_Occurred() ? -1 : int(length);
  }

  static bool find_data(PyObject* x, Stack& stack) {
    const Owned address = call(x, names().data_ptr);
    if (address) stack.data = static_cast<char*>(PyLong_AsVoidPtr(address.get()));
    return !PyErr_Occurred();
  }

  const int number_bytes_;
  PyObject* const a_;
};

}  // namespace
