"""The backend of any array API library, which the others specialise."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import array_api_compat
import numpy as np

from .._arithmetic import Arithmetic, Array, Arrays, Shape, Step, batch_shape
from .._engines import calls, portable
from .._engines.memory import Memory
from .._operations.base import Scalar, Task
from .._precision import DTYPES, SINGLE
from .chunks import chunks, index_of
from .shortcut import General, Shortcut

FLOATS = (*DTYPES, "float16", "bfloat16")
# `dtype.name` takes longer than a small exponential does.
_DTYPE_NAMES = {np.dtype(name): name for name in DTYPES}
_DLPACK_CPU = 1
_HALVES = (["float16"], ["bfloat16"])


def check_dtype(name: str, dtype: str, shown: object, must_be_real: bool) -> None:
    """Raise an error for an argument of a dtype that cannot be converted, which is `shown`."""
    if dtype.startswith(("timedelta", "datetime")):
        kind, first = ("dates", "subtract a start and ") if "date" in dtype else ("durations", "")
        raise TypeError(
            f"{name} holds {kind}, which have a unit of time, and a plain conversion may give "
            f"nanoseconds; {first}divide by the unit that the rates are in, such as "
            'np.timedelta64(1, "s") for seconds'
        )
    if dtype not in FLOATS and not dtype.startswith(("int", "uint", "bool")):
        raise TypeError(
            f"{name} has dtype {shown}, which is not supported; "
            "convert it to float32, float64, complex64 or complex128"
        )
    if must_be_real and dtype.startswith("complex"):
        advice = "; expm takes a complex t" if name == "dt" else ""
        raise TypeError(f"{name} must be real, got dtype {dtype}{advice}")


class Backend(Arithmetic):
    """One library on one device: its conversions, its way into the kernels and its derivatives."""

    # Bytes of one working array per chunk. On the host: small enough for the caches, and large
    # enough to hide the library's cost per call. On a device: enough to fill it, and no more.
    host_chunk_bytes, device_chunk_bytes = 2**19, 2**25

    @classmethod
    def of(cls, x: Array) -> "Backend":
        xp, device = array_api_compat.array_namespace(x), array_api_compat.device(x)
        on_cpu = hasattr(x, "__dlpack_device__") and x.__dlpack_device__()[0] == _DLPACK_CPU
        return cls(xp, device, on_cpu and device == array_api_compat.device(xp.empty(0)))

    @property
    def name(self) -> str:
        return str(self.xp.__name__)

    def describe(self, name: str, x: Array) -> tuple[str, bool]:
        """The name of an argument's dtype and whether it is weak; an error if it is unfit."""
        if self.xp.isdtype(x.dtype, ("bool", "integral")):
            return "int", False
        known = (d for d in FLOATS if hasattr(self.xp, d) and x.dtype == getattr(self.xp, d))
        return next(known, "unknown"), False

    def dtype_name(self, x: Array) -> str:
        return self.describe("", x)[0]

    def default_float(self) -> str:
        return self.dtype_name(self.xp.empty(0, device=self.device))

    def has_float64(self) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def common_dtype(
        self, strong: Sequence[str], weak: Sequence[str] = ()
    ) -> tuple[str, str | None]:
        """The working dtype for arguments of these, and the half precision to round to, if any."""
        floats = [x for x in FLOATS if x in strong] or [self.default_float()]
        wide = ("float64" in floats or "complex128" in floats) and self.has_float64()
        if [x for x in (*strong, *weak) if x.startswith("complex")]:
            return "complex128" if wide else "complex64", None
        return "float64" if wide else "float32", floats[0] if floats in _HALVES else None

    def promoted(self, x: Array, operands: Arrays, is_result: bool = False) -> Array:
        """x in the working dtype of all operands, or in that of their results.

        It has that already, but a recorded graph may later be given operands of other dtypes.
        """
        return x

    def beyond_autocast(self, operands: Arrays) -> Arrays:
        """The operands in a dtype whose products stay accurate, however a graph is later run."""
        return operands

    def takes_scalars(self) -> bool:
        """Whether `evaluate` takes a `Scalar` for a time."""
        return False

    def as_arrays(self, operands: Arrays) -> Arrays:
        """The operands, with a `Scalar` time as an array."""
        if len(operands) < 2 or type(operands[1]) is not Scalar:
            return operands
        t = self.convert(float(operands[1]), self.dtype_name(operands[0]))
        return operands[0], t[..., None, None], *operands[2:]

    def times_identity(self, x: Array) -> Array:
        """The diagonal of one square page, with zeros beside it."""
        return self.xp.where(self.eye(x) != 0, x, self.xp.zeros_like(x))

    @staticmethod
    def has_derivative(x: Array) -> bool:
        """Whether x carries one that a conversion to NumPy would drop without a word."""
        return False

    def unmasked(self, x: Array) -> Array:
        """An array of this library, with NaN for any entries that it masks."""
        return x

    def convert(self, x: Any, dtype: str) -> Array:
        """An array of this library, a NumPy array or a number as an array here."""
        if isinstance(x, (np.ndarray, int, float, complex)):
            return self.xp.asarray(np.asarray(x, dtype), device=self.device)
        return self.xp.astype(x, getattr(self.xp, dtype), copy=False)

    def describe_plain(self, name: str, x: Array) -> tuple[Array, str]:
        """A NumPy array that is about to join this library's, and the name of its dtype."""
        return x, _DTYPE_NAMES.get(x.dtype) or x.dtype.name

    def peek(self, x: Array) -> Array | None:
        """x as a NumPy array for a check to look at, if that takes no waiting."""
        return np.from_dlpack(x) if self.on_host else None

    def allocate(self, like: Array, shape: Shape) -> Array:
        return self.xp.empty(shape, dtype=like.dtype, device=self.device)

    @staticmethod
    def shortcut(general: General) -> Shortcut:
        """A quicker `general(task, arguments)`, which checks the arguments and evaluates."""
        return general

    @staticmethod
    def signature(x: Array) -> Any:
        """All that the checks of an argument depend on, or None if they must run each time."""
        return None

    def evaluate(self, task: Task, operands: Arrays) -> Arrays:
        """Run a task, differentiably where the library differentiates."""
        return self.compute(task, operands)

    def compute(self, task: Task, operands: Arrays) -> Arrays:
        """Run a task on the engine that it asks for."""
        for x in operands:
            if x is not None and 0 in x.shape:
                return self._compute_empty(task, self.as_arrays(operands))
        found = self.run_kernel(task, operands)
        if isinstance(found, str):
            if task.engine == "kernel":
                raise ValueError(f"there is no kernel for this call: {found}. Use engine='auto'")
            found = portable.run(task, self, self, self.as_arrays(operands))
        return self._summed(task, operands, found)

    def _summed(self, task: Task, operands: Arrays, results: Arrays) -> Arrays:
        """Finish the sums over pages that an engine has begun, and drop its workspace."""
        if not task.operation.sums:
            return results[: len(task.operation.results)]
        pairs = zip(results, task.shapes(operands), strict=False)
        return tuple(
            [
                x if not shape or x.shape == shape else self.own(self.sum_to(x, shape))
                for x, shape in pairs
            ]
        )

    def memory(self) -> Memory | str:
        """How a kernel reaches the arrays, or why none does."""
        return f"{self.name} arrays have none"

    def run_kernel(self, task: Task, operands: Arrays) -> Arrays | str:
        """The results, or why no kernel takes the task."""
        memory = self.memory()
        if isinstance(memory, str):
            return memory
        call = calls.find(task, memory, operands) or calls.prepare(
            task, memory, operands, self.dtype_name
        )
        return call if isinstance(call, str) else call.run(memory, operands)

    def _compute_empty(self, task: Task, operands: Arrays) -> Arrays:
        """Results are zero without pages or states. A B without columns gets one of zeros."""
        shapes, dtype = task.shapes(operands), operands[0].dtype

        def zeros(*shape: int) -> Array:
            return self.xp.zeros(shape, dtype=dtype, device=self.device)

        if 0 in batch_shape(*operands) or task.operation.is_empty(operands):
            return tuple(shape and zeros(*shape) for shape in shapes)
        padded = [
            x if x is None or 0 not in x.shape else zeros(*[size or 1 for size in x.shape])
            for x in operands
        ]
        pairs = zip(self.compute(task, tuple(padded)), shapes, strict=True)
        return tuple(zeros(*shape) if shape and 0 in shape else x for x, shape in pairs)

    def own(self, x: Array) -> Array:
        """A result as a contiguous array that the user may write to."""
        return self.xp.asarray(x, copy=True)

    def contiguous(self, x: Array) -> Array:
        """The same for a view of a result, which keeps its derivatives."""
        return self.own(x)

    def map_pages(
        self, function: Callable[..., Arrays], operands: Arrays, shapes: Sequence[tuple[int, int]]
    ) -> Arrays:
        """`function(backend, *operands)`, which works page by page and gives these page shapes."""
        with np.errstate(all="ignore"):
            return function(self, *operands)

    def chunk_bytes(self) -> int:
        return self.host_chunk_bytes if self.on_host else self.device_chunk_bytes

    def chunk_pages(self, like: Array, entries: int) -> int:
        size = (4 if self.precision(like) is SINGLE else 8) * (1 + self.is_complex(like))
        return max(1, self.chunk_bytes() // (size * entries))

    def in_chunks(
        self, function: Step, operands: Arrays, entries: int, sums: Sequence[Shape] = ()
    ) -> Arrays:
        """`function(*operands)`, a bounded chunk of the pages at a time.

        `sums` has the shapes that the results will be summed to, so that each chunk can be
        added as it comes.
        """
        batch, pages = batch_shape(*operands), self.chunk_pages(operands[0], entries)
        if prod(batch) <= pages:
            return function(*operands)
        results: list[Array] = []
        for chunk in chunks(batch, pages):
            parts = function(*(x if x is None else x[index_of(x.shape, chunk)] for x in operands))
            for i, part in enumerate(parts):
                if i == len(results):
                    results.append(self._new_result(part, batch, sums[i] if sums else None))
                at = index_of(results[i].shape, chunk)
                if sums and results[i].shape[:-2] != batch:
                    part = results[i][at] + self.sum_to(part, results[i][at].shape)
                results[i][at] = part
        return tuple(self.cast(x, operands[0]) for x in results)

    def _new_result(self, part: Array, batch: Shape, summed: Shape | None) -> Array:
        """An array for all chunks' parts. One that takes their sum is in double precision."""
        if summed is None or summed[:-2] == batch:
            return self.allocate(part, (*batch, *part.shape[-2:]))
        wide = self.xp.complex128 if self.is_complex(part) else self.xp.float64
        dtype = wide if self.has_float64() else part.dtype
        return self.xp.zeros(summed, dtype=dtype, device=self.device)
