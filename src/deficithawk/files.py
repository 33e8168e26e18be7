"""Writing files so that a reader never sees half of one."""

import os
import uuid
from pathlib import Path

from deficithawk.errors import InputError


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step, creating its folder. Raises OSError."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(_as_bytes(content))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_output(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write a file that the user asked for; a failure names the file."""
    target = Path(path)
    try:
        if target.exists() and not target.is_file():
            # A pipe or a device must be written to, and never replaced.
            target.write_bytes(_as_bytes(content))
        else:
            write_atomically(Path(os.path.realpath(target)), content)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another location."
        ) from error


def _as_bytes(content: bytes | str) -> bytes:
    return content.encode() if isinstance(content, str) else content
