"""The objects of a ROOT file by name, and the raw branches of its TTrees and RNTuples in chunks."""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise
from pathlib import PurePosixPath
from typing import Any

from deficithawk.adapters.foreign import root_class_remedy, workspace_complaint
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.root.branches import Branches, Reader
from deficithawk.adapters.tables.table import Chunk, Friend, Table
from deficithawk.errors import InputError, suggest

HISTOGRAMS = re.compile("TH[123][CSILFD]")
_TREES = ("TTree", "TNtuple", "ROOT::RNTuple", "ROOT::Experimental::RNTuple")
_CHUNK_ENTRIES = 500_000


class Tree(Table):
    """uproot is given no expression and no cut: it would pass the one to `eval`, and ignore the
    other on an RNTuple.
    """

    row_word = "entry"

    def __init__(self, directory: Any, name: str | None, label: str, ledger: Ledger) -> None:
        self._directory, self.label, self.names = directory, label, []
        self._tree = get_object(directory, name, "tree", label)
        self._branches = Branches(self._tree, label)
        if (weight := self._tree.member("fWeight", none_if_missing=True)) not in (None, 1):
            ledger.warn(
                f"{label}: the tree has a weight of {weight:g} (from SetWeight), which is not "
                "applied. If it should be, put it into `weight` or `scale`."
            )

    def find(self, column: str | int) -> Reader | None:
        return self._branches.find(str(column))

    def missing(self, column: str | int) -> InputError:
        return self._branches.unknown(str(column))

    def header(self, column: str | int) -> str:
        return str(column)

    def chunks(self, keys: Sequence[Reader]) -> Iterator[Chunk]:
        def read(start: int, stop: int) -> Chunk:
            return range(start, stop), [reader(start, stop) for reader in keys]

        # The next chunk is decompressed while the caller works on this one.
        with ThreadPoolExecutor(1) as background:
            ready = None
            for span in pairwise(_chunk_edges(self._tree, self._branches.used)):
                coming = background.submit(read, *span)
                if ready is not None:
                    yield ready.result()
                ready = coming
            if ready is not None:
                yield ready.result()

    def friends(self) -> dict[str, Friend]:
        """Those of AddFriend, and any other tree of the file whose name is written out."""
        kinds = self._directory.classnames(cycle=False)
        trees = [path for path, kind in kinds.items() if _key_for(kind) == "tree"]
        found = {PurePosixPath(path).name: Friend("", path, needs_prefix=True) for path in trees}
        for element in self._late_member("fFriends") or []:
            alias, path, tree = (str(element.member(m)) for m in ("fName", "fTitle", "fTreeName"))
            found[alias] = Friend(path, tree if path or tree not in found else found[tree].tree)
        return found

    @property
    def has_index(self) -> bool:
        return self._late_member("fTreeIndex") is not None

    def _late_member(self, name: str) -> Any:
        """uproot stops short of a tree's last members, which can hold objects of any class."""
        if hasattr(self._tree, "cluster_summaries"):
            return None
        file = self._directory.file
        file.options["minimal_ttree_metadata"] = False
        file.object_cache = None
        return self._directory[self._tree.object_path].member(name, none_if_missing=True)


def _key_for(kind: str) -> str | None:
    """The key of a source that names an object of this class."""
    if HISTOGRAMS.fullmatch(kind):
        return "histogram"
    return "tree" if kind.startswith(_TREES) else None


def get_object(directory: Any, name: str | None, key: str, label: str) -> Any:
    """The `tree` or `histogram`, as `key` says, of this name; or the file's only one."""
    kinds = directory.classnames(cycle=False)
    fitting = [found for found, kind in kinds.items() if _key_for(kind) == key]
    bare = str(name).strip("/").partition(";")[0]
    if name is None and len(fitting) == 1:
        return directory[fitting[0]]
    if name is not None and bare in fitting and name in directory:
        return directory[name]
    if name is not None and bare in kinds and bare not in fitting:
        right = _key_for(kinds[bare])
        remedy = f"Name it with `{right}`." if right else root_class_remedy(kinds[bare])
        remedy = remedy or suggest(bare, fitting)
        raise InputError(f"{label}: {bare!r} is a {kinds[bare]}, not a {key}. {remedy}")
    if "RooWorkspace" in kinds.values() and not any(map(_key_for, kinds.values())):
        raise InputError(workspace_complaint(label))
    if name is not None:
        raise InputError(f"{label} has no {key} {name!r}. {suggest(bare, fitting)}")
    if fitting:
        raise InputError(f"{label} holds several trees. Add `tree`. {suggest('', fitting)}")
    if histograms := [found for found, kind in kinds.items() if _key_for(kind)]:
        raise InputError(f"{label} holds no tree. Add `histogram`. {suggest('', histograms)}")
    others = (f"{found!r} is a {kind}. {root_class_remedy(kind)}" for found, kind in kinds.items())
    raise InputError(f"{label} holds neither a tree nor a histogram. {next(others, '')}".strip())


def _chunk_edges(tree: Any, branches: list[Any]) -> list[int]:
    """Entries at which to cut, where possible between baskets so that none is unpacked twice."""
    entries = int(tree.num_entries)
    if hasattr(tree, "cluster_summaries"):
        breaks = set(accumulate(int(c.num_entries) for c in tree.cluster_summaries))
    else:
        offsets = [set(map(int, branch.entry_offsets)) for branch in branches] or [set()]
        breaks = set.intersection(*offsets)
        if len(breaks) <= 2:
            breaks = min(offsets, key=len)
    edges = [0]
    for entry in sorted(breaks):
        if entry - edges[-1] >= _CHUNK_ENTRIES and entry < entries:
            edges.append(entry)
    return [*edges, entries] if entries else []
