"""The documented calls of cuBLAS and cuSOLVER that CuPy makes for us, done by NumPy and LAPACK.

Each routine has the name of its C function, less the library and the dtype's letter, and reads the
C arguments in their order.
"""

import ctypes
import re
import traceback

import numpy as np
import standin
from scipy.linalg import get_lapack_funcs

_OF_LETTER = {"S": "float32", "D": "float64", "C": "complex64", "Z": "complex128"}
_OF_CUDA_TYPE = {0: "float32", 1: "float64", 4: "complex64", 5: "complex128"}
_NAME = re.compile(r"cu(?:blas|solver(?:Dn)?)([SDCZ](?=ge|or|un))?(\w+?)(?:_v2)?")
_FAILED = 7
_streams = {}  # of the handles


def _view(address, dtype, rows, columns=1, lead=0):
    """A matrix in column-major order."""
    size, lead = np.dtype(dtype).itemsize, lead or rows
    memory = (ctypes.c_char * (size * (lead * (columns - 1) + rows))).from_address(address)
    return np.ndarray((rows, columns), dtype, memory, strides=(size, size * lead))


class Arguments:
    def __init__(self, words, dtype):
        self.words, self.dtype = iter(words), dtype

    def word(self):
        return next(self.words)

    def skip(self, count):
        for _ in range(count):
            self.word()

    def integers(self, count):
        return [ctypes.c_int(self.word()).value for _ in range(count)]

    def vector(self, length=1, dtype=None):
        return _view(self.word(), dtype or self.dtype, length)[:, 0]

    def matrix(self, rows, columns):
        """From its address and its leading dimension."""
        return _view(self.word(), self.dtype, rows, columns, *self.integers(1))

    def listed(self):
        """Matrices from the address of their addresses, as a function of (i, rows, columns)."""
        table, (lead,) = self.word(), self.integers(1)
        return lambda i, *shape: _view(
            int(_view(table, "uintp", i + 1)[i, 0]), self.dtype, *shape, lead
        )

    def typed(self, is_strided):
        """Likewise from an address, a type, a leading dimension and perhaps a stride."""
        start, (kind, lead) = self.word(), self.integers(2)
        self.dtype = np.dtype(_OF_CUDA_TYPE[kind])
        step = self.word() * self.dtype.itemsize if is_strided else 0
        return lambda i, *shape: _view(start + i * step, self.dtype, *shape, lead)

    def single(self):
        """Likewise for one matrix."""
        start, (lead,) = self.word(), self.integers(1)
        return lambda _, *shape: _view(start, self.dtype, *shape, lead)


def _operand(matrices, i, operation, rows, columns):
    if operation == 0:
        return matrices(i, rows, columns)
    x = matrices(i, columns, rows).T
    return x.conj() if operation == 2 else x


def _multiply(given, read, is_batched):
    op_a, op_b, m, n, k = given.integers(5)
    alpha, a, b, beta, c = given.word(), read(), read(), given.word(), read()
    assert [_view(x, given.dtype, 1).item() for x in (alpha, beta)] == [1, 0]
    for i in range(*given.integers(1) if is_batched else [1]):
        c(i, m, n)[:] = _operand(a, i, op_a, m, k) @ _operand(b, i, op_b, k, n)


def _transpose(given):
    operation, _, m, n = given.integers(4)
    alpha, a, beta, _ = given.vector(), given.single(), given.vector(), given.single()
    assert (alpha, beta) == (1, 0)
    given.matrix(m, n)[:] = _operand(a, 0, operation, m, n)


def _lapack(name, a, *others, **options):
    return get_lapack_funcs(name, (a,))(a, *others, **options)


def _factorise(a, pivots):
    a[:], rows, info = _lapack("getrf", a)
    pivots[:] = rows + 1
    return info


def _getrf(given):
    m, n = given.integers(2)
    a, _, pivots = given.matrix(m, n), given.word(), given.vector(min(m, n), "intc")
    given.vector(1, "intc")[0] = _factorise(a, pivots)


def _getrf_batched(given):
    (n,), a, pivots, infos = given.integers(1), given.listed(), given.word(), given.word()
    (count,) = given.integers(1)
    for i, rows in enumerate(_view(pivots, "intc", n, count).T):
        _view(infos, "intc", count)[i] = _factorise(a(i, n, n), rows)


def _solve(given, read, is_batched):
    operation, n, k = given.integers(3)
    a, pivots, b, info = read(), given.word(), read(), given.vector(1, "intc")
    (count,) = given.integers(1) if is_batched else (1,)
    for i, rows in enumerate(_view(pivots, "intc", n, count).T):
        b(i, n, k)[:], info[0] = _lapack("getrs", a(i, n, n), rows - 1, b(i, n, k), trans=operation)


def _geqrf(given):
    m, n = given.integers(2)
    a, tau = given.matrix(m, n), given.vector(min(m, n))
    given.skip(2)
    a[:], tau[:], _, given.vector(1, "intc")[0] = _lapack("geqrf", a)


def _orgqr(given):
    m, n, k = given.integers(3)
    a, tau = given.matrix(m, n), given.vector(k)
    given.skip(2)
    a[:], _, given.vector(1, "intc")[0] = _lapack("orgqr", a, tau)


def _gesvd(given):
    """Only the singular values, as in the next."""
    _, _, m, n = given.integers(4)
    values = np.linalg.svdvals(given.matrix(m, n))
    given.vector(len(values), values.dtype)[:] = values
    given.skip(7)
    given.vector(1, "intc")[0] = 0


def _gesvdj_batched(given):
    _, m, n = given.integers(3)
    start, (lead,), out = given.word(), given.integers(1), given.word()
    given.skip(6)
    infos, _, (count,) = given.word(), given.word(), given.integers(1)
    a = _view(start, given.dtype, m, n * count, lead)
    values = np.linalg.svdvals(np.stack(np.hsplit(a, count)))
    _view(out, values.dtype, min(m, n), count)[:] = values.T
    _view(infos, "intc", count)[:] = 0


def _answer(value, after):
    def routine(given):
        given.skip(after)
        given.vector(1, "intc")[0] = value

    return routine


# These come after a handle.
_ROUTINES = {
    "gemm": lambda given: _multiply(given, given.single, False),
    "gemmEx": lambda given: _multiply(given, lambda: given.typed(False), False),
    "GemmEx": lambda given: _multiply(given, lambda: given.typed(False), False),
    "gemmBatched": lambda given: _multiply(given, given.listed, True),
    "GemmStridedBatchedEx": lambda given: _multiply(given, lambda: given.typed(True), True),
    "geam": _transpose,
    "getrf": _getrf,
    "getrfBatched": _getrf_batched,
    "getrs": lambda given: _solve(given, given.single, False),
    "getrsBatched": lambda given: _solve(given, given.listed, True),
    "geqrf": _geqrf,
    "orgqr": _orgqr,
    "ungqr": _orgqr,
    "gesvd": _gesvd,
    "gesvdjBatched": _gesvdj_batched,
    "GetMathMode": _answer(0, after=0),
    "getrf_bufferSize": _answer(1, after=4),
    "geqrf_bufferSize": _answer(1, after=4),
    "orgqr_bufferSize": _answer(1, after=6),
    "ungqr_bufferSize": _answer(1, after=6),
    "gesvd_bufferSize": _answer(1, after=2),
    "gesvdjBatched_bufferSize": _answer(1, after=10),
}


def _call(name, words):
    letter, routine = _NAME.fullmatch(name).groups()
    given = Arguments(words, _OF_LETTER.get(letter))
    if routine.startswith("Create"):
        given.vector(1, "uintp")[0] = handle = len(_streams) + 1
        _streams[handle] = 0
    elif routine == "SetStream":
        _streams[words[0]] = words[1]
    elif routine == "GetProperty":  # the major version, or else a lesser one
        _answer(12 if given.integers(1) == [0] else 0, after=0)(given)
    else:  # the work is done at once, so that of its stream must come first
        assert not standin.library().cuStreamSynchronize(ctypes.c_void_p(_streams[given.word()]))
        with np.errstate(all="ignore"):
            _ROUTINES[routine](given)


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.POINTER(ctypes.c_int64))
def dispatch(name, words):
    try:
        _call(name.decode(), words[:24])
    except Exception:  # which cannot pass through C
        traceback.print_exc()
        return _FAILED
    return 0
