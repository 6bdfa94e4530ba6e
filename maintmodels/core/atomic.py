"""Write a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from maintmodels.core.errors import InputError


def check_writable(path: Path) -> None:
    """Refuse a path that can't be written, so that a long solve is not lost at its end."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: the folder is not writable. Choose another.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft to write; it takes the place of `path` only if the block ends well."""
    check_writable(path)
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"{path}: could not be written ({error.strerror or error}). "
            "Any earlier file is untouched; free some space or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
