"""What the command keeps between runs. Losing any of it costs time, and nothing else."""

import os
import sys
from pathlib import Path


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
