"""What the command keeps between runs. Losing any of it costs time, and nothing else.

JAX's own cache holds compiled code. Beside it lie exported programs, which spare the tracing.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from gpjax._formats import saving
from gpjax._numerics.compilation import Signature, store

# Room for some hundreds of shapes of model. Past it, the entries used longest ago are removed.
MOST_BYTES = 2**29
_ENTRY = re.compile(r"program-[0-9a-f]+|.+-[0-9a-f]{64}-cache")
# What a write that failed or was interrupted leaves, now and in earlier versions.
_DRAFT = re.compile(rf"{re.escape(saving.DRAFT)}[0-9a-f]+|tmp[0-9a-z_]{{8}}")
# JAX's settings with these words in their names change no program.
_HARMLESS = re.compile(r"cache|(?<![a-z])log(ging)?(?![a-z])")
_STARTED = time.time()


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


def enable() -> None:
    """Turn the caches on for this process. The user's own settings of JAX's win."""
    if path := folder():
        trim(path)
        store.set(functools.partial(_stored, path))
        settings = {"compilation_cache_dir": str(path), "persistent_cache_min_compile_time_secs": 0}
        for name, value in settings.items():
            if f"JAX_{name.upper()}" not in os.environ:
                jax.config.update(f"jax_{name}", value)


def trim(path: Path) -> None:
    """Remove what failed writes left, and the entries used longest ago past `MOST_BYTES`."""
    entries = []
    with contextlib.suppress(OSError):
        for entry in os.scandir(path):
            # Another run may be removing entries too.
            with contextlib.suppress(OSError):
                about, ours = entry.stat(), _ENTRY.fullmatch(entry.name)
                if _DRAFT.fullmatch(entry.name) or (ours and not about.st_size):
                    os.unlink(entry.path)
                elif ours:
                    entries.append((max(about.st_atime, about.st_mtime), about.st_size, entry.path))
    room = MOST_BYTES
    for _, size, name in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError):
                os.unlink(name)


def handle_warning(warning: object) -> bool:
    """Whether the warning is of JAX's cache. A damaged entry is removed, and JAX writes it anew."""
    about = re.match(
        r"Error (reading|writing) persistent compilation cache.*?'(\w+)'", str(warning)
    )
    if about and (path := folder()):
        # The warning does not say which of the function's entries it is.
        for entry in path.glob(f"{about[2]}-*"):
            with contextlib.suppress(OSError):
                if about[1] == "reading" or entry.stat().st_mtime > _STARTED:
                    entry.unlink()
    return about is not None


@functools.cache
def _source_digest() -> str:
    """With its arguments and the settings, this decides what a function traces to."""
    digest = hashlib.sha256(f"{jax.__version__} {jax.default_backend()}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _settings() -> list[tuple[str, str]]:
    """JAX's own, on which a trace depends too: that of its random numbers, for one."""
    values = jax.config.values.items()
    return sorted((name, repr(value)) for name, value in values if not _HARMLESS.search(name))


def _key(signature: Signature) -> str | None:
    """A name for the signature that holds between runs, or None if it can have none.

    Pickle writes all the state of static values, and refuses a lambda or a closure, whose name
    does not say what it computes. The bytes are only hashed, and never loaded.
    """
    function, arguments = signature.function, signature[1:]
    if "<locals>" in function.__qualname__:
        return None
    written = io.BytesIO()
    pickler = pickle.Pickler(written)
    pickler.fast = True  # Otherwise the bytes depend on which equal values are one object.
    try:
        name = function.__module__, function.__qualname__
        pickler.dump((_source_digest(), _settings(), name, arguments))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return hashlib.sha256(written.getvalue()).hexdigest()[:32]


def _stored(
    path: Path, signature: Signature, function: Callable[..., Any], leaves: list[Any]
) -> Callable[..., Any]:
    """`function`, as an earlier run traced it if one did."""
    key = _key(signature)
    exported = key and _exported(path / f"program-{key}", function, leaves)
    if not exported:
        return function
    return functools.wraps(function)(lambda *leaves: exported.call(*leaves))


def _exported(
    path: Path, function: Callable[..., Any], leaves: list[Any]
) -> jax.export.Exported | None:
    """The program in the file, which is written if need be. None if it cannot be exported."""
    _name_tuples()
    with contextlib.suppress(OSError, ValueError):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            return jax.export.deserialize(bytearray(data[32:]))
    types = map(jax.typeof, leaves)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    try:
        data = bytes(jax.export.export(jax.jit(function))(*shapes).serialize())
    except (ValueError, NotImplementedError):
        return None
    with contextlib.suppress(OSError):
        saving.replace({path: hashlib.sha256(data).digest() + data})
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
