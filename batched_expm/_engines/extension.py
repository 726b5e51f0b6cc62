"""Loading the compiled extension, and choosing among its builds."""

import os
import warnings
from importlib import import_module
from typing import Any

from .. import _contract as contract

_KNOWN_BUILDS = ("baseline", "avx2", "avx512")
_ALL_BUILDS = "pip's option -C cmake.define.BATCHED_EXPM_ALL_BUILDS=ON"


def load() -> tuple[Any, str]:
    """The extension, or None and the reason. One that is there but unfit gives a warning."""
    try:
        extension = import_module("_batched_expm_cpu")
    except ImportError as error:
        remedy = "reinstall with a C++17 compiler at hand"
        return None, f"the extension is not installed ({error}); {remedy}"
    if getattr(extension, "digest", None) != contract.digest():
        reason = f"the extension {extension.__file__} is stale, as it was built from other sources"
        reason += " than this package has; reinstall"
    elif not extension.builds():
        reason = "the extension was built for a wider instruction set than this processor has; "
        reason += f"reinstall here, or with {_ALL_BUILDS}"
    else:
        return extension, ""
    warnings.warn(f"Using the slower portable engine: {reason}", RuntimeWarning, stacklevel=2)
    return None, reason


def chosen_build(builds: tuple[str, ...]) -> int:
    """The place in `builds` of the one that the environment asks for, or else of the widest."""
    name = os.environ.get("BATCHED_EXPM_CPU")
    if name in builds:
        return builds.index(name)
    if name and name not in _KNOWN_BUILDS:
        raise ValueError(f"BATCHED_EXPM_CPU must be one of {_KNOWN_BUILDS}; got {name!r}")
    if name and builds:
        warnings.warn(
            f"BATCHED_EXPM_CPU is {name!r}, but the builds that run here are {builds}, so using "
            f"{builds[-1]}. A source install has the narrower ones with {_ALL_BUILDS}",
            RuntimeWarning,
            stacklevel=2,
        )
    return len(builds) - 1
