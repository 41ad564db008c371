"""Files that the command writes: checked before the work starts, and replaced only when whole."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Sequence
from pathlib import Path


def check_writable(flag: str, path: Path, inputs: Sequence[str]) -> None:
    """Raise whatever would stop `replace`, or would make it destroy one of the `inputs`."""
    about, target = f"{flag} is {str(path)!r}", Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise ValueError(f"{about}, but there is no folder {str(path.parent)!r}")
    writable = not target.exists() or (target.is_file() and os.access(target, os.W_OK))
    if not (writable and os.access(target.parent, os.W_OK)):
        raise ValueError(f"{about}, which cannot be written as a file")
    if target.exists() and any(os.path.exists(x) and target.samefile(x) for x in inputs):
        raise ValueError(f"{about}, which would overwrite the table or another input")


def replace(path: Path, data: bytes) -> None:
    """Write beside the file and then rename, so that a failure leaves the older file as it was."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".gpjax-{uuid.uuid4().hex}")
    try:
        draft.write_bytes(data)
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
