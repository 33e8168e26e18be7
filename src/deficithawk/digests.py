"""SHA-256 digests, which name stored toys, cached results and input files."""

import hashlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np


def digest(*parts: "bytes | str | np.ndarray") -> str:
    """The hexadecimal SHA-256 of the parts, laid end to end.

    Text counts as UTF-8, and an array as its kind, its shape and its values. Nothing separates
    bytes or text from the next part. Stored toys are found by these digests, so the recipe must
    never change.
    """
    running = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            running.update(part.encode())
        elif isinstance(part, bytes):
            running.update(part)
        else:
            running.update(f"{part.dtype.kind}{part.shape}".encode())
            running.update(part.tobytes())
    return running.hexdigest()
