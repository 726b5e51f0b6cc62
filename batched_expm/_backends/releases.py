"""The oldest release of each framework that the package works with; tests/versions tries them."""

import re
from types import ModuleType

_OLDEST = {"torch": (2, 6), "jax": (0, 5), "cupy": (14, 0)}


def require(framework: ModuleType) -> None:
    name, found = framework.__name__, str(framework.__version__)
    if tuple(map(int, re.findall(r"\d+", found)[:2])) < _OLDEST[name]:
        oldest = "{}.{}".format(*_OLDEST[name])
        raise ImportError(
            f"batched_expm needs {name} {oldest} or later, and this is {found}; upgrade {name}"
        )
