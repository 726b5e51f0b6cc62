"""The extension refuses arrays that a call was not prepared for. This runs under sanitizers too."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from samples import grown, other_arrays, replaced, sample

import batched_expm as be
from batched_expm import _contract as contract
from batched_expm._backends.numpy import NUMPY
from batched_expm._engines import cpu
from batched_expm._operations import OPERATIONS
from batched_expm._operations.base import Task


def prepared(name, dtype="float32"):
    """The settings, and the operands and results that they were made for."""
    operands = sample(OPERATIONS[name], dtype)
    call = cpu.prepare(Task(OPERATIONS[name]), operands, dtype)
    return call.settings, (*operands, *(shape and np.zeros(shape, dtype) for shape in call.shapes))


def run(settings, arrays):
    return cpu.extension.run(settings, cpu.build, 1, *arrays)


def described(x):
    """In the form in which tensors arrive."""
    if x is None:
        return None
    return x.ctypes.data, x.shape, tuple(s // x.itemsize for s in x.strides), x.dtype.name


@pytest.mark.parametrize("form", [lambda x: x, described], ids=["buffers", "addresses"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", contract.operations())
def test_any_other_dtype_or_shape_in_any_slot(name, dtype, form):
    settings, arrays = prepared(name, dtype)
    for slot, x in enumerate(arrays):
        for other, word in other_arrays(x) if x is not None else ():
            with pytest.raises(ValueError, match=f"{word} is not the one"):
                run(settings, map(form, replaced(arrays, slot, other)))
    assert not arrays[-1].any()
    assert run(settings, map(form, arrays))
    assert arrays[-1].any()


def test_complex_arrays_and_another_byte_order():
    settings, (a, t, e) = prepared("expm", "complex64")
    for other in a.view("float64"), a.astype("complex128"), a.astype(a.dtype.newbyteorder()):
        with pytest.raises(ValueError, match="dtype is not the one"):
            run(settings, (other, t, e))


def test_a_number_stands_for_one_page_and_no_more():
    settings, (a, _, e) = prepared("expm")
    with pytest.raises(ValueError, match="shape is not the one"):
        run(settings, (a, 0.5, e))
    for dtype in "float32", "float64", "complex64", "complex128":
        given = a.astype(dtype)
        assert_array_equal(be.expm(given, 0.1), be.expm(given, np.array(0.1, dtype)))


def test_results_must_be_dense_and_writable():
    settings, (a, t, e) = prepared("expm")
    with pytest.raises(ValueError, match="not dense"):
        run(settings, (a, t, e.mT))
    e.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        run(settings, (a, t, e))


def test_settings_that_are_cut_short_or_for_other_arrays():
    settings, arrays = prepared("hold")
    for length in *range(0, len(settings), 7), len(settings) + 1:
        with pytest.raises(ValueError, match="not prepared for this kernel"):
            run(settings.ljust(length)[:length], arrays)
    for given in arrays[:-1], (*arrays, arrays[-1]), arrays * 5:
        with pytest.raises(ValueError, match="not prepared for this kernel"):
            run(settings, given)


@pytest.mark.parametrize("name", contract.operations())
def test_no_call_is_prepared_for_operands_that_do_not_go_together(name):
    """An operand that is wider or taller may still fit, as B may have any number of columns. Then
    the kernel must agree with the definition, and stay inside the arrays.
    """
    operation = OPERATIONS[name]
    operands, kernel = sample(operation, "float64"), Task(operation, engine="kernel")
    for place, x in enumerate(operands):
        if x is None:
            continue
        if len(operands) > 1:  # a lone operand has none to disagree with
            with pytest.raises(TypeError, match="dtype"):
                NUMPY.compute(kernel, replaced(operands, place, x.astype("float32")))
            with pytest.raises(ValueError, match="do not broadcast"):
                NUMPY.compute(kernel, replaced(operands, place, grown(x, 0)))
        for axis in -2, -1:
            given = replaced(operands, place, grown(x, axis))
            if not operation.pages_fit(given):
                with pytest.raises(ValueError, match="do not fit"):
                    NUMPY.compute(kernel, given)
                continue
            expected = NUMPY.compute(Task(operation, engine="portable"), given)
            for found, truth in zip(NUMPY.compute(kernel, given), expected, strict=True):
                assert truth is None or np.allclose(found, truth, rtol=1e-6, equal_nan=True)
