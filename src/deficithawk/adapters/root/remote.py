"""A ROOT file on a web or XRootD server, read by uproot. Every answer is whole, or an error."""

import hashlib
import importlib
import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile
from typing import IO, Any

from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.paths import File
from deficithawk.adapters.root.files import check_header
from deficithawk.errors import InputError

# Seconds that a server may stay silent.
PATIENCE = 60
_END_BYTES = 65_536


class TransferError(InputError):
    """The server did not deliver. Unlike other faults of an input, this one may pass."""


class _Answers:
    """Checks each answer of a web server, as fsspec would take any for the range that was asked.

    A server that knows no ranges sends the whole file at the first request. It goes into `copy`.
    """

    def __init__(self, copy: IO[bytes]) -> None:
        self.copy, self.size = copy, -1

    async def __call__(self, response: Any) -> None:
        if response.status == 416:
            raise ConnectionError("the file is empty, or shorter than it says")
        response.raise_for_status()
        if response.status == 200 and self.size < 0:
            async for piece in response.content.iter_chunked(2**20):
                self.copy.write(piece)
            self.size = self.copy.tell()
            return
        stated = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", response.headers.get("Content-Range", ""))
        self.size = int(stated[3]) if stated and self.size < 0 else self.size
        start, last = map(int, re.findall(r"\d+", response.request_info.headers["Range"]))
        # uproot asks past the end when it guesses the length of a header.
        due = start, min(last, self.size - 1), self.size
        sent = tuple(map(int, stated.groups())) if stated else (0, self.size - 1, self.size)
        if sent != due:
            raise ConnectionError("the server sent another part, or the file changed meanwhile")
        if (count := len(await response.read())) != due[1] + 1 - start:
            raise ConnectionError(f"{count:,} bytes came where {due[1] + 1 - start:,} were due")


@contextmanager
def open_remote(file: File, label: str, ledger: Ledger) -> Iterator[Any]:
    """Only what is needed is transferred, so the file is known by its size and its two ends.

    These hold ROOT's unique identifier of the file, and the dates and sizes of its objects.
    """
    import uproot

    with TemporaryFile() as copy, _connected(file.address, copy, label) as (source, size):

        def read(start: int, stop: int) -> bytes:
            return source.chunk(start, stop).raw_data.tobytes()

        is_small = size <= 2 * _END_BYTES
        head = read(0, size if is_small else _END_BYTES)
        digest = hashlib.sha256(head if is_small else head + read(size - _END_BYTES, size))
        check_header(head, size, label)
        # uproot takes a class of source, and this one hands it the source that is open already.
        opened = type("Opened", (uproot.source.chunk.Source,), {"__new__": lambda *_, **__: source})
        yield uproot.ReadOnlyFile(file.name, handler=opened, array_cache=None).root_directory
        # Parts of two versions of a file would fit together without a fault.
        if read(0, len(head)) != head:
            raise ConnectionError("the file changed while it was read")
    ledger.inputs[file.name] = ("" if is_small else f"{size} bytes, ends ") + digest.hexdigest()


@contextmanager
def _connected(url: str, copy: IO[bytes], label: str) -> Iterator[tuple[Any, int]]:
    """uproot's source for a file, and its size. Faults of the transfer become TransferErrors."""
    import uproot

    is_web = url.lower().startswith("http")
    name = "aiohttp" if is_web else "XRootD.client"
    try:
        library = importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{label}: reading this URL needs {name.partition('.')[0]}. Install it with "
            "`pip install 'deficithawk[remote]'`, or download the file and give its path."
        ) from error
    try:
        if not is_web:
            options = {"num_workers": 4, "use_threads": True, "timeout": PATIENCE}
            with uproot.MultithreadedXRootDSource(url, **options) as source:
                yield source, source.num_bytes
            return
        answers = _Answers(copy)
        patience = library.ClientTimeout(sock_connect=PATIENCE, sock_read=PATIENCE)
        with uproot.source.fsspec.FSSpecSource(
            url,
            # Signed addresses must reach the server letter for letter, also after a redirect.
            encoded="%" in url and " " not in url,
            client_kwargs={"timeout": patience, "trust_env": True, "requote_redirect_url": False},
            headers={"Accept-Encoding": "identity"},
            ssl=ssl.create_default_context(),
            raise_for_status=answers,
            skip_instance_cache=True,
        ) as source:
            source.chunk(0, 1)
            whole = uproot.ObjectSource(copy, use_threads=False) if copy.tell() else source
            yield whole, answers.size
    except (OSError, getattr(library, "ClientError", OSError)) as error:
        raise TransferError(
            f"{label} could not be transferred: {_cause(error, url)}. Check the address and your "
            "access to it, and try again."
        ) from error


def _cause(error: BaseException, url: str) -> str:
    """In words that leave out the address, which may hold a token."""
    if getattr(error, "coalesced_read", False) and error.__cause__ is not None:
        error = error.__cause__
    if isinstance(error, TimeoutError):
        return f"the server was silent for {PATIENCE} s"
    if status := getattr(error, "status", None):
        return f"the server answered {status} {getattr(error, 'message', '')}".strip()
    if isinstance(error, OSError):
        words = re.sub(" ssl:<.*?>", "", str(error).partition(url)[0]).split()
        return " ".join(words)[:200].removesuffix(" in file")
    # TooManyRedirects as "too many redirects".
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(error).__name__).lower()
