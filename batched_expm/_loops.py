"""Stacks, and the loops over them whose lengths depend on their values."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

Array: TypeAlias = Any
Arrays: TypeAlias = tuple[Array, ...]
Shape: TypeAlias = tuple[int, ...]
Step: TypeAlias = Callable[..., Arrays]
TAPE = 16  # how many states `rewind` keeps at a time
_STEPS_A_READ = 4  # of `until` on a device


def paired_from_end(first: Sequence[Any], second: Sequence[Any]) -> list[tuple[Any, Any]]:
    """As axes are aligned. PyTorch 2.6 cannot compile a `zip` of unequal lengths."""
    return [(first[-i], second[-i]) for i in range(min(len(first), len(second)), 0, -1)]


def batch_shape(*stacks: Array) -> tuple[int, ...]:
    """The batch axes that stacks broadcast to. `None` stands for an absent operand."""
    batch: tuple[int, ...] = ()
    for stack in stacks:
        if stack is None or (other := tuple(stack.shape[:-2])) in ((), batch):
            continue
        if len(other) > len(batch):
            batch, other = other, batch
        if other:
            pairs = paired_from_end(batch, other)
            batch = batch[: len(batch) - len(other)] + tuple([j if i == 1 else i for i, j in pairs])
    return batch


class Loops:
    """`on_host` says that values are cheap to read. On a device, a read waits for the work."""

    def __init__(self, xp: Any, device: Any = None, on_host: bool = True) -> None:
        self.xp = xp
        self.device = device
        self.on_host = on_host

    def most(self, counts: Array) -> Any:
        """The largest count, as the length of a loop."""
        return int(self.xp.max(counts))

    def maybe(self, mask: Array) -> bool:
        """False only if no entry is set, so that work which no page needs can be skipped."""
        return not self.on_host or bool(self.xp.any(mask))

    def iterate(self, times: int, step: Step, state: Arrays) -> Arrays:
        """Apply `state = step(*state)` a fixed number of times."""
        for _ in range(times):
            state = step(*state)
        return state

    def scan(
        self,
        steps: int,
        step: Callable[..., tuple[Arrays, Arrays]],
        state: Arrays,
        pages: Arrays,
        backwards: bool = False,
    ) -> Arrays:
        """`state, rows = step(state, *rows of the pages)` for each step, and those rows as pages.

        A page that is None or has one row is the same at every step.
        """
        found: list[Array] = []
        for k in reversed(range(steps)) if backwards else range(steps):
            given = [x if x is None or x.shape[-2] == 1 else x[..., k : k + 1, :] for x in pages]
            state, rows = step(state, *given)
            found = found or [
                self.xp.empty(
                    (*x.shape[:-2], steps, x.shape[-1]), dtype=x.dtype, device=self.device
                )
                for x in rows
            ]
            for result, row in zip(found, rows, strict=True):
                result[..., k : k + 1, :] = row
        return tuple(found)

    def until(self, most: int, step: Step, state: Arrays) -> Arrays:
        """Apply `state = step(*state)` while the mask `state[0]` has a page, or `most` times.

        A step must leave the finished pages' results alone, as a device may take a few too many.
        """
        for done in range(1, most + 1):
            state = step(*state)
            if (self.on_host or done % _STEPS_A_READ == 0) and not self.xp.any(state[0]):
                break
        return state

    def rewind(self, times: Any, step: Step, state: Arrays, back: Step, carried: Arrays) -> Arrays:
        """`carried = back(state, *carried)` for the state before each of so many steps, last first.

        Each stretch of `TAPE` states is found anew from the first, which bounds the memory.
        """
        for end in range(times, 0, -TAPE):
            tape = [self.iterate(max(0, end - TAPE), step, state)]
            while len(tape) < min(end, TAPE):
                tape.append(step(*tape[-1]))
            while tape:
                carried = back(tape.pop(), *carried)
        return carried

    def repeat(self, counts: Array, step: Step, state: Arrays) -> Arrays:
        """The masked loop: apply `state = step(*state)` to each page `counts` times."""
        batch = batch_shape(counts, *state)
        state = tuple(self.spread(x, batch) for x in state)
        most = self.most(counts)
        if self.on_host and most > 0:
            if bool(self.xp.all(counts == most)):
                return self.iterate(most, step, state)
            return self._repeat_sorted(self.spread(counts, batch), most, step, state)
        active = counts > self.xp.arange(most, dtype=counts.dtype, device=self.device)
        for done in range(most):
            state = self.masked(active[..., done : done + 1], step, state)
        return state

    def masked(self, active: Array, step: Step, state: Arrays) -> Arrays:
        """One step of the active pages. What it makes of the others, overflow too, is dropped."""
        pairs = zip(step(*state), state, strict=True)
        return tuple(old if new is old else self.xp.where(active, new, old) for new, old in pairs)

    def _repeat_sorted(self, counts: Array, most: int, step: Step, state: Arrays) -> Arrays:
        """Sort the pages by count, so that those still at work are a slice."""
        xp = self.xp
        counts = xp.reshape(counts, (-1,))
        order = xp.argsort(counts)
        live = tuple(self.take(xp.reshape(x, (-1, *x.shape[-2:])), order) for x in state)
        finished, retired = [], 0
        for done in range(most):
            leaving = int(xp.count_nonzero(counts <= done)) - retired
            if leaving:
                # Copied, since a slice would keep the whole of this step's state alive.
                finished.append([xp.asarray(x[:leaving, ...], copy=True) for x in live])
                live = tuple(x[leaving:, ...] for x in live)
                retired += leaving
            live = step(*live)
        back = xp.argsort(order)
        return tuple(
            xp.reshape(self.take(xp.concat(parts), back), x.shape)
            for x, *parts in zip(state, *finished, live, strict=True)
        )

    def take(self, pages: Array, indices: Array) -> Array:
        return self.xp.take(pages, indices, axis=0)

    def concat(self, parts: list[Array], axis: int) -> Array:
        return self.xp.concat(parts, axis=axis)

    def spread(self, x: Array, batch: tuple[int, ...]) -> Array:
        """A view of x with the given batch axes."""
        shape = (*batch, *x.shape[-2:])
        return x if tuple(x.shape) == shape else self.xp.broadcast_to(x, shape)
