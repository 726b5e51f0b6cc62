// How the extension reads and makes the arrays of NumPy and of PyTorch. `locate` returns false
// for an array that the kernel cannot read as it is, and `make` null after an exception.
#pragma once

#include <Python.h>
#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <numpy/ndarrayobject.h>

#include <memory>

#include "dlpack.h"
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

// Through DLPack and the tensors' Python methods, so that the build needs no PyTorch. A NumPy view
// would be slower, and would fix the size of the storage for good. The caller vouches that no mode
// of PyTorch is watching.
class Torch {
 public:
  Torch(const Settings& settings, PyObject* a) : settings_(settings), a_(a) {}

  bool locate(PyObject* x, Stack& stack) const {
    dlpack::View view;
    if (!load() || !(settings_.checked || is_plain(x)) || torch.exchange->view(x, &view))
      return false;
    const int bytes = settings_.number_bytes();
    if (view.code != (settings_.complex ? dlpack::complex_code : dlpack::real_code) ||
        view.bits != 8 * bytes || view.rank > RunQueue::max_axes)
      return false;
    stack.data = view.data + view.byte_offset, stack.rank = view.rank;
    for (int axis = 0; axis < view.rank; ++axis)
      stack.shape[axis] = view.shape[axis], stack.stride[axis] = bytes * view.stride[axis];
    if (stack.is_empty()) return true;
    // Freed, functional and lazily zero tensors have no memory, and so lie at their bare offset.
    const Owned offset = call(x, torch.storage_offset);
    return offset && std::intptr_t(stack.data) != bytes * PyLong_AsSsize_t(offset.get());
  }

  Owned make(Stack& stack) const {
    const Owned shape(PyTuple_New(stack.rank));
    for (int axis = 0; shape && axis < stack.rank; ++axis)
      PyTuple_SetItem(shape.get(), axis, PyLong_FromSsize_t(stack.shape[axis]));
    if (PyErr_Occurred()) return nullptr;
    const Owned new_empty(PyObject_GetAttr(a_, torch.new_empty));
    Owned x(new_empty ? PyObject_CallObject(new_empty.get(), shape.get()) : nullptr);
    dlpack::View view;
    if (!x || torch.exchange->view(x.get(), &view)) return nullptr;
    stack.data = view.data + view.byte_offset;
    return x;
  }

 private:
  struct Interface {
    const dlpack::Exchange* exchange;
    PyObject *tensor, *parameter, *is_grad_enabled;
    PyObject *is_cpu, *requires_grad, *is_neg, *is_conj, *storage_offset, *new_empty;  // names
  };
  static inline Interface torch;

  // No guarded static, as its lock could wait for a thread that waits for the GIL.
  static bool load() {
    if (torch.exchange) return true;
    const auto get = [](PyObject* x, const char* name) {
      return x && !PyErr_Occurred() ? PyObject_GetAttrString(x, name) : nullptr;
    };
    const auto name = PyUnicode_InternFromString;
    PyObject *module = PyImport_ImportModule("torch"), *tensor = get(module, "Tensor");
    PyObject *parameter = get(get(module, "nn"), "Parameter"),
             *is_grad_enabled = get(module, "is_grad_enabled"),
             *capsule = get(tensor, "__dlpack_c_exchange_api__");
    if (!capsule) return false;
    const auto* exchange =
        static_cast<dlpack::Exchange*>(PyCapsule_GetPointer(capsule, "dlpack_exchange_api"));
    if (!exchange || exchange->major != dlpack::major_version || !exchange->view) return false;
    torch = {exchange,         tensor,          parameter,
             is_grad_enabled,  name("is_cpu"),  name("requires_grad"),
             name("is_neg"),   name("is_conj"), name("storage_offset"),
             name("new_empty")};
    return true;
  }

  static Owned call(PyObject* x, PyObject* method) {
    return Owned(PyObject_CallMethodObjArgs(x, method, nullptr));
  }

  // Whether the tensor's memory is all that there is to it.
  bool is_plain(PyObject* x) const {
    const auto no = [](Owned answer) { return answer.get() == Py_False; };
    const auto* type = reinterpret_cast<PyObject*>(Py_TYPE(x));
    return (type == torch.tensor || type == torch.parameter) &&
           Owned(PyObject_GetAttr(x, torch.is_cpu)).get() == Py_True && no(call(x, torch.is_neg)) &&
           (!settings_.complex || no(call(x, torch.is_conj))) &&
           (no(Owned(PyObject_GetAttr(x, torch.requires_grad))) ||
            no(Owned(PyObject_CallNoArgs(torch.is_grad_enabled))));
  }

  const Settings& settings_;
  PyObject* const a_;
};

}  // namespace
