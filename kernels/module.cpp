// The extension module, on the stable ABI. Its one caller is batched_expm/_kernels/cpu.py.
#include "libraries.h"
#include "pool.h"
#include "xla.h"

namespace {

// The arrays of one call. Each step returns false for what the kernel does not take.
template <class Library>
class Call {
 public:
  Call(const Settings& settings, PyObject* a) : settings_(settings), library_(settings, a) {}

  PyObject* run(PyObject* a, PyObject* t, PyObject* operand) {
    if (!take_a(a) || !take_time(t) || !take_operand(operand) || !broadcast()) {
      if (PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_Exception)) return nullptr;
      PyErr_Clear();  // the checks in Python say better what is wrong
      Py_RETURN_NONE;
    }
    const int count = 1 + settings_.has_operand();
    Owned results(PyTuple_New(count));
    for (int i = 0; i < count; ++i) {
      Owned result = results ? library_.make(stacks_[array_first + i]) : nullptr;
      if (!result) return nullptr;
      PyTuple_SetItem(results.get(), i, result.release());
      stacks_[array_first + i].set_dense_strides(settings_.number_bytes());
    }
    Launch launch(settings_, stacks_);
    int threads = launch.useful_threads();
    // Still under the GIL, since this reads the environment.
    if (threads > 1) threads = std::min(threads, available_threads());
    PyThreadState* state = PyEval_SaveThread();
    const bool done = launch.run(threads);
    PyEval_RestoreThread(state);
    return done ? results.release() : PyErr_NoMemory();
  }

 private:
  bool take_a(PyObject* x) {
    Stack& a = stacks_[array_a];
    return library_.locate(x, a) && a.rank >= 2 && a.rows() == a.columns() &&
           a.rows() <= settings_.order_limit;
  }

  bool take_time(PyObject* x) {
    Stack& t = stacks_[array_t];
    const bool must_be_real = settings_.is_sampling() && !settings_.checked;
    if (x == Py_None) return !must_be_real;
    if (PyFloat_Check(x) || PyLong_CheckExact(x)) {
      wide_time_[0] = PyFloat_AsDouble(x), narrow_time_[0] = float(wide_time_[0]);
      if (PyErr_Occurred()) return false;
      t.data = settings_.wide ? reinterpret_cast<char*>(wide_time_)
                              : reinterpret_cast<char*>(narrow_time_);
    } else if ((must_be_real && settings_.complex) || !library_.locate(x, t)) {
      return false;
    } else if (settings_.checked) {
      return t.rank >= 2;
    }
    std::fill_n(t.shape + t.rank, 2, 1), std::fill_n(t.stride + t.rank, 2, 0);
    t.rank += 2;
    return true;
  }

  bool take_operand(PyObject* x) {
    if (!settings_.has_operand()) return true;
    Stack& operand = stacks_[array_operand];
    const std::ptrdiff_t n = stacks_[array_a].rows();
    if (!library_.locate(x, operand) || operand.rank < 2 || operand.rows() != n) return false;
    return operand.columns() == n || (Kind(settings_.kind) == Kind::hold && operand.columns() > 0);
  }

  // Gives the results their shapes.
  bool broadcast() {
    Stack &first = stacks_[array_first], &second = stacks_[array_second];
    first.rank =
        std::max({stacks_[array_a].rank, stacks_[array_t].rank, stacks_[array_operand].rank});
    std::fill_n(first.shape, first.rank - 2, 1);
    std::fill_n(first.shape + first.rank - 2, 2, stacks_[array_a].rows());
    for (const Stack* x = stacks_; x < &first; ++x)
      for (int axis = 0; axis < x->rank - 2; ++axis) {
        std::ptrdiff_t& common = first.shape[axis + first.rank - x->rank];
        if (common == 1) common = x->shape[axis];
        else if (x->shape[axis] != 1 && x->shape[axis] != common) return false;
      }
    if (settings_.has_operand()) {
      second.rank = first.rank;
      std::copy_n(first.shape, first.rank, second.shape);
      second.shape[second.rank - 1] = stacks_[array_operand].columns();
    }
    return true;
  }

  const Settings& settings_;
  const Library library_;
  Stack stacks_[array_count];
  double wide_time_[2] = {};  // with room for an imaginary part
  float narrow_time_[2] = {};
};

PyObject* refuse(const char* why) {
  PyErr_SetString(PyExc_ValueError, why);
  return nullptr;
}

// run(settings, a, t, operand): a tuple of results, or None for unfit operands.
PyObject* run(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  if (count != 4) return refuse(stale_kernel);
  char* bytes;
  Py_ssize_t length;
  if (PyBytes_AsStringAndSize(arguments[0], &bytes, &length)) return nullptr;
  Settings settings;
  if (const char* fault = settings.read(bytes, length)) return refuse(fault);
  PyObject *a = arguments[1], *t = arguments[2], *operand = arguments[3];
  if (PyArray_Check(a)) return Call<NumPy>(settings, a).run(a, t, operand);
  return Call<Torch>(settings, a).run(a, t, operand);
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

PyObject* xla_handler(PyObject*, PyObject*) {
  return PyCapsule_New(reinterpret_cast<void*>(xla::handle), nullptr, nullptr);
}

PyMethodDef functions[] = {
    {"run", reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(run)), METH_FASTCALL,
     nullptr},
    {"builds", list_builds, METH_NOARGS, nullptr},
    {"threads", count_threads, METH_NOARGS, nullptr},
    {"xla_handler", xla_handler, METH_NOARGS, nullptr},
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_batched_expm_cpu", nullptr, 0, functions, {}, {}, {}, {}};

}  // namespace

PyMODINIT_FUNC PyInit__batched_expm_cpu() {
  return PyArray_ImportNumPyAPI() < 0 ? nullptr : PyModuleDef_Init(&definition);
}
