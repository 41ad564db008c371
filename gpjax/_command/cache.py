"""What the command keeps between runs. Losing any of it costs time, and nothing else.

JAX's own cache holds compiled code. Beside it lie exported programs, which spare the tracing.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from gpjax._numerics.tiers import store


def folder() -> Path | None:
    """The user's own cache folder for gpjax, or None if there can be none."""
    try:
        given = (os.environ.get(name, "") for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"))
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        path = Path(next(filter(os.path.isabs, given), None) or Path.home() / usual, "gpjax")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        about = path.stat()
    except (OSError, RuntimeError):
        return None
    # Entries are code, so nobody else may be able to write them.
    private = os.name == "nt" or (about.st_uid == os.geteuid() and not about.st_mode & 0o022)
    return path if private else None


def keep_compiled_code() -> None:
    """Turn the caches on for this process. The user's own settings of JAX's win."""
    if path := folder():
        store.set(functools.partial(_kept, path))
        settings = {"compilation_cache_dir": str(path), "persistent_cache_min_compile_time_secs": 0}
        for name, value in settings.items():
            if f"JAX_{name.upper()}" not in os.environ:
                jax.config.update(f"jax_{name}", value)


def mended(warning: object) -> bool:
    """Whether the warning is of JAX's cache. A damaged entry is removed, and JAX writes it anew."""
    about = re.match(
        r"Error (reading|writing) persistent compilation cache.*?'(\w+)'", str(warning)
    )
    if about and about[1] == "reading" and (path := folder()):
        for entry in path.glob(f"{about[2]}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()
    return about is not None


@functools.cache
def _edition() -> str:
    """All but its arguments that decides what a function traces to."""
    digest = hashlib.sha256(f"{jax.__version__} {jax.default_backend()}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _kept(path: Path, description: str, export: Callable[[], Any]) -> Any:
    """The exported program, from an earlier run if it can be. None if it cannot be exported."""
    path /= f"program-{hashlib.sha256((_edition() + description).encode()).hexdigest()[:32]}"
    _name_tuples()
    with contextlib.suppress(OSError, ValueError):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            return jax.export.deserialize(bytearray(data[32:]))
    try:
        data = bytes(export().serialize())
    except (ValueError, NotImplementedError):
        return None
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(data).digest() + data)
        os.replace(file.name, path)
    # A later run reads these bytes, and must find the same program compiled.
    return jax.export.deserialize(bytearray(data))


def _name_tuples() -> None:
    """Let JAX write and read results that hold the package's named tuples."""
    for name, module in list(sys.modules.items()):
        if name.startswith("gpjax."):
            for value in vars(module).values():
                if isinstance(value, type) and hasattr(value, "_fields"):
                    _name_tuple(value)


@functools.cache
def _name_tuple(kind: type) -> None:
    name = f"{kind.__module__}.{kind.__qualname__}"
    jax.export.register_namedtuple_serialization(kind, serialized_name=name)
