"""A TTree or RNTuple as a table, whose columns have the names that TTree::Draw would accept."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import PurePosixPath
from typing import Any

from deficithawk import ceilings
from deficithawk.adapters.expressions.expression import Derived, Expression
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.root.files import get_object, key_for
from deficithawk.adapters.tables.table import Chunk, Friend, Table, prefetched
from deficithawk.errors import InputError, suggest

# Reads the entries from a start to a stop.
Reader = Callable[[int, int], Any]
# A branch, and the members to take from it.
Place = tuple[Any, tuple[str, ...]]

_CHUNK_ENTRIES = 500_000


class Tree(Table):
    """The key of a column is its `Reader`.

    uproot is given no expression and no cut: it would pass the one to `eval`, and ignore the
    other on an RNTuple.
    """

    row_word = "entry"

    def __init__(self, directory: Any, name: str | None, label: str, ledger: Ledger) -> None:
        self._directory, self.label, self.names = directory, label, []
        self._tree = get_object(directory, name, "tree", label)
        self._is_rntuple = hasattr(self._tree, "cluster_summaries")
        self._aliases: dict[str, str] = {} if self._is_rntuple else self._tree.aliases
        self._readers: dict[str, Reader | None] = {}
        self._used: list[Any] = []
        if (weight := self._tree.member("fWeight", none_if_missing=True)) not in (None, 1):
            ledger.warn(
                f"{label}: the tree has a weight of {weight:g} (from SetWeight), which is not "
                "applied. If it should be, put it into `weight` or `scale`."
            )

    def find(self, column: str | int, within: tuple[str, ...] = ()) -> Reader | None:
        """`within` are the aliases whose definitions led to this name."""
        if (name := str(column)) not in self._readers:
            self._readers[name] = (
                self._branch(name) or self._alias(name, within) or self._member(name)
            )
        return self._readers[name]

    def missing(self, column: str | int) -> InputError:
        paths = [path for path, _ in self._walk(self._tree, "")]
        meant = [path for path in paths if path.endswith(f".{column}")]
        hint = suggest("", meant) if meant else suggest(column, [*paths, *self._aliases])
        return InputError(f"{self.label} has no branch {str(column)!r}. {hint}")

    def header(self, column: str | int) -> str:
        return str(column)

    def chunks(self, keys: Sequence[Reader]) -> Iterator[Chunk]:
        spans = pairwise(self._chunk_edges())
        return prefetched((range(*span), [read(*span) for read in keys]) for span in spans)

    def friends(self) -> dict[str, Friend]:
        """Those of AddFriend, and any other tree of the file whose name is written out."""
        kinds = self._directory.classnames(cycle=False)
        trees = [path for path, kind in kinds.items() if key_for(kind) == "tree"]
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
        if self._is_rntuple:
            return None
        file = self._directory.file
        file.options["minimal_ttree_metadata"] = False
        file.object_cache = None
        return self._directory[self._tree.object_path].member(name, none_if_missing=True)

    def _chunk_edges(self) -> list[int]:
        """Where to cut the entries: if possible between baskets, so none is unpacked twice."""
        entries = int(self._tree.num_entries)
        if self._is_rntuple:
            breaks = set(accumulate(int(c.num_entries) for c in self._tree.cluster_summaries))
        else:
            offsets = [set(map(int, branch.entry_offsets)) for branch in self._used] or [set()]
            breaks = set.intersection(*offsets)
            if len(breaks) <= 2:
                breaks = min(offsets, key=len)
        edges = [0]
        for entry in sorted(breaks):
            if entry - edges[-1] >= _CHUNK_ENTRIES and entry < entries:
                edges.append(entry)
        return [*edges, entries] if entries else []

    def _branch(self, name: str) -> Reader | None:
        import uproot

        if name not in self._places:
            return None
        branch, members = self._places[name]
        if not self._is_rntuple and isinstance(branch.interpretation, uproot.AsGrouped):
            inside = [path for path, _ in self._walk(branch, _bare(name))]
            raise InputError(
                f"{self.label}: {name!r} is a {branch.typename}. Name one of its members. "
                f"{suggest('', inside)}"
            )
        return self._read(branch, members, name)

    def _member(self, name: str) -> Reader | None:
        """A member of a class that is stored whole, such as MET.fX."""
        parts = name.split(".")
        for cut in range(len(parts) - 1, 0, -1):
            branch, members = self._places.get(".".join(parts[:cut]), (None, ()))
            if branch is not None and (self._is_rntuple or not branch.branches):
                return self._read(branch, (*members, *parts[cut:]), name)
        return None

    def _alias(self, name: str, within: tuple[str, ...]) -> Reader | None:
        if name not in self._aliases:
            return None
        if name in within or len(within) > ceilings.EXPRESSION_DEPTH // 10:
            raise InputError(
                f"{self.label}: the alias {name!r} is defined by itself, or through too many "
                "others. Write out its expression."
            )
        label = f"{self.label}, alias {name!r}"
        expression = Expression(self._aliases[name], label, variables=self._places)
        readers = {n: self.find(n, (*within, name)) or self.key(n) for n in expression.names}
        return lambda *span: Derived(expression, {n: read(*span) for n, read in readers.items()})

    def _read(self, branch: Any, members: tuple[str, ...], name: str) -> Reader:
        import uproot

        # Plain numbers need no awkward array.
        layout = None if self._is_rntuple else _interpretation(branch, self.label)
        is_flat = type(layout) is uproot.AsDtype
        options = {"library": "np" if is_flat else "ak", "array_cache": None}
        options |= {} if layout is None else {"interpretation": layout}
        self._used.append(branch)

        def read(start: int, stop: int) -> Any:
            column = branch.array(entry_start=start, entry_stop=stop, **options)
            if len(column) != stop - start:
                raise InputError(
                    f"{self.label}: the branch {name!r} does not have an entry for every event. "
                    "It was filled apart from the others, or the file is damaged."
                )
            for member in members:
                known = (column.dtype.names or ()) if is_flat else column.fields
                if member not in known:
                    raise InputError(
                        f"{self.label} has no branch {name!r}: there is no member {member!r}. "
                        f"{suggest(member, known)}"
                    )
                column = column[member]
            return column

        return read

    @cached_property
    def _places(self) -> dict[str, Place]:
        """Everything by its whole dotted path, and by any end of it that is unambiguous."""
        whole: dict[str, Place] = {}
        ends, own_names = defaultdict(list), defaultdict(list)
        for path, place in self._walk(self._tree, ""):
            whole.setdefault(path, place)
            branch, members = place
            if not members and path.endswith(_bare(branch.name)):
                own_names[branch.name].append(place)
            for dot in re.finditer(r"\.", path):
                ends[path[dot.end() :]].append(place)
        unique = {
            name: own[0] for name, own in (*ends.items(), *own_names.items()) if len(own) == 1
        }
        if not self._is_rntuple:
            # As uproot lists them: evt.P3.P3.Py, `ArrayF64[10]`.
            listed = self._tree.iteritems(recursive=True, full_paths=True)
            unique |= {path.replace("/", "."): (branch, ()) for path, branch in listed}
        return unique | whole

    @cached_property
    def _parent_fields(self) -> set[int]:
        """The fields with named members. uproot searches all fields for the children of each."""
        records = self._tree.field_records
        parents = set()
        for own, record in enumerate(records):
            # The entries of a list are a field without a name, _0.
            while record.field_name != "_0" and (parent := records[own].parent_field_id) != own:
                parents.add(parent)
                own = parent
        return parents

    def _walk(self, node: Any, prefix: str) -> Iterator[tuple[str, Place]]:
        for branch in node.fields if self._is_rntuple else node.branches:
            path = _joined(prefix, _bare(branch.name))
            yield path, (branch, ())
            if not self._is_rntuple or branch.field_id in self._parent_fields:
                yield from self._walk(branch, path)
            if not self._is_rntuple and branch.classname == "TBranch":
                # A leaf list, such as x/D:y/D. A lone leaf is the branch under another name.
                leaves = [leaf.member("fName") for leaf in branch.member("fLeaves")]
                for leaf in leaves:
                    if len(leaves) > 1 or leaf != path:
                        yield f"{path}.{leaf}", (branch, (leaf,) if len(leaves) > 1 else ())


def _interpretation(branch: Any, label: str) -> Any:
    """uproot's own, but for Float16_t and Double32_t, whose packing it often misreads."""
    import uproot

    found = branch.interpretation
    is_list = isinstance(found, uproot.AsJagged)
    inner = found.content if is_list else found
    is_packed = isinstance(inner, uproot.interpretation.numerical.TruncatedNumerical)
    is_narrowed = (
        type(inner) is uproot.AsDtype and inner.from_dtype.itemsize < inner.to_dtype.itemsize
    )
    if not (is_packed or is_narrowed):
        return found
    is_half, shape = isinstance(inner, uproot.AsFloat16), inner.to_dtype.shape
    title = (getattr(branch, "streamer", None) or branch.member("fLeaves")[0]).member("fTitle")
    stated = re.search(r"\[([^][,]+),([^][,]+)(?:,\s*(\d+))?\s*\]", title)
    ends = (
        [re.sub("(two|2)pi", "2*pi", end.lower()) for end in stated.group(1, 2)] if stated else []
    )
    low, high = [float(Expression(end, label).evaluate({})) for end in ends] or (0, 0)
    bits = int(stated[3]) if stated and stated[3] and 2 <= int(stated[3]) <= 32 else 32
    if low >= high:
        # Without a range, ROOT keeps up to 14 bits of the mantissa, and else falls back on these.
        low, high, bits = 0, 0, bits if bits < 15 else 12 if is_half else 0
    if bits:
        inner = (uproot.AsFloat16 if is_half else uproot.AsDouble32)(low, high, bits, shape)
    else:
        inner = uproot.AsDtype((">f4", shape), ("f8", shape))
    return uproot.AsJagged(inner, found.header_bytes) if is_list else inner


def _bare(name: str) -> str:
    """Without the dimensions of an array, or the dot that asks ROOT for prefixed members."""
    return re.sub(r"(\[\w*\])+$", "", name).rstrip(".")


def _joined(parent: str, name: str) -> str:
    """The name of a split member can repeat the end of its parent's: evt.P3 holds P3.Py."""
    parts = parent.split(".") if parent else []
    for start in range(len(parts)):
        if name.startswith(".".join(parts[start:]) + "."):
            return ".".join([*parts[:start], name])
    return ".".join([*parts, name])
