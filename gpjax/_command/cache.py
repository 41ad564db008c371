"""What the command keeps between runs. Losing any of it costs time, and nothing else."""

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def folder() -> Path | None:
    """The user's own cache folder for gpjax, or None if there can be none."""
    try:
        root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        path = Path(root or Path.home() / usual, "gpjax")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        about = path.stat()
    except (OSError, RuntimeError):
        return None
    # Entries are code, so nobody else may be able to write them.
    private = os.name == "nt" or (about.st_uid == os.geteuid() and not about.st_mode & 0o022)
    return path if private else None


def keep_compiled_code() -> None:
    """Turn on JAX's compilation cache. JAX reads this on import; the user's settings win."""
    if path := folder():
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(path))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def kept(key: str, make: Callable[[], T]) -> T:
    """`make()`, or what it gave when this very source code last ran it under `key`."""
    if (path := folder()) is None:
        return make()
    name = hashlib.sha256(key.encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        name.update(source.read_bytes())
    path /= f"program-{name.hexdigest()[:32]}"
    with contextlib.suppress(Exception):
        data = path.read_bytes()
        # The checksum catches damage, and a file that another run is still writing.
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            return pickle.loads(data[32:])
    value = make()
    with contextlib.suppress(OSError, pickle.PicklingError, TypeError):
        data = pickle.dumps(value)
        path.write_bytes(hashlib.sha256(data).digest() + data)
    return value
