"""Compiled things, kept outside the checkout under the hash of what they were made from."""

import hashlib
import os
import tempfile
from pathlib import Path

_HOME = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
FOLDER = Path(os.environ.get("BATCHED_EXPM_TEST_CACHE") or _HOME / "batched_expm-tests")


def cached_file(kind, inputs, write):
    """The file that `write(path)` makes from these bytes, and from nothing else."""
    digest = hashlib.sha256(b"".join(hashlib.sha256(x).digest() for x in inputs))
    path = FOLDER / kind / digest.hexdigest()[:32]
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            write(Path(folder, "new"))
            os.replace(Path(folder, "new"), path)
    return path
