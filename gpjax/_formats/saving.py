"""Files that the package writes: checked before the work starts, and replaced only when whole."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

# How the name of an unfinished file starts.
DRAFT = ".gpjax-"


def check_writable(what: str, path: Path, inputs: Sequence[str] = ()) -> None:
    """Raise whatever would stop `replace`, or would make it destroy one of the `inputs`."""
    about, target = f"{what} is {str(path)!r}", Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise ValueError(f"{about}, but there is no folder {str(path.parent)!r}")
    writable = not target.exists() or (target.is_file() and os.access(target, os.W_OK))
    if not (writable and os.access(target.parent, os.W_OK)):
        raise ValueError(f"{about}, which cannot be written as a file")
    if target.exists() and any(os.path.exists(x) and target.samefile(x) for x in inputs):
        raise ValueError(f"{about}, which would overwrite the table or another input")


def replace(files: Mapping[Path, bytes]) -> None:
    """Write beside each file and then rename them all, so that a failure leaves the older ones."""
    targets = {path: Path(os.path.realpath(path)) for path in files}
    drafts = {path: x.with_name(f"{DRAFT}{uuid.uuid4().hex}") for path, x in targets.items()}
    try:
        for path, data in files.items():
            drafts[path].write_bytes(data)
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(targets[path], drafts[path])
        for path in files:
            drafts[path].replace(targets[path])
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()
