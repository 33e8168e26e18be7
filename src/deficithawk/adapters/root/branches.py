"""From the names that TTree::Draw would accept to the branches and fields that hold them."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from deficithawk import ceilings
from deficithawk.adapters.expressions.expression import Expression
from deficithawk.errors import InputError, suggest

Reader = Callable[[int, int], Any]


class Branches:
    """The readers of one TTree or RNTuple. `used` lists the branches that they read."""

    def __init__(self, tree: Any, label: str) -> None:
        self._tree, self._label = tree, label
        self._is_rntuple = hasattr(tree, "cluster_summaries")
        self._aliases: dict[str, str] = {} if self._is_rntuple else tree.aliases
        self._readers: dict[str, Reader | None] = {}
        self.used: list[Any] = []

    def find(self, name: str, within: tuple[str, ...] = ()) -> Reader | None:
        """`within` are the aliases whose definitions led to this name."""
        if name not in self._readers:
            self._readers[name] = (
                self._find(name) or self._alias(name, within) or self._member(name)
            )
        return self._readers[name]

    def reader(self, name: str, within: tuple[str, ...] = ()) -> Reader:
        if (found := self.find(name, within)) is None:
            raise self.unknown(name)
        return found

    def _find(self, name: str) -> Reader | None:
        import uproot

        branch, members = self._lookup(name)
        if branch is None:
            return None
        if not self._is_rntuple and isinstance(branch.interpretation, uproot.AsGrouped):
            inside = [path for path, *_ in self._walk(branch, _bare(name))]
            raise InputError(
                f"{self._label}: {name!r} is a {branch.typename}. Name one of its members. "
                f"{suggest('', inside)}"
            )
        return self._read(branch, members, name)

    def _member(self, name: str) -> Reader | None:
        """A member of a class that is stored whole, such as MET.fX."""
        parts = name.split(".")
        for cut in range(len(parts) - 1, 0, -1):
            branch, members = self._lookup(".".join(parts[:cut]))
            if branch is not None and (self._is_rntuple or not branch.branches):
                return self._read(branch, (*members, *parts[cut:]), name)
        return None

    def _alias(self, name: str, within: tuple[str, ...]) -> Reader | None:
        if name not in self._aliases:
            return None
        if name in within or len(within) > ceilings.EXPRESSION_DEPTH // 10:
            raise InputError(
                f"{self._label}: the alias {name!r} is defined by itself, or through too many "
                "others. Write out its expression."
            )
        label = f"{self._label}, alias {name!r}"
        expression = Expression(self._aliases[name], label, variables=self._names)
        readers = {n: self.reader(n, (*within, name)) for n in expression.names}
        return lambda start, stop: expression.derived(
            {n: reader(start, stop) for n, reader in readers.items()}, stop - start
        )

    def _read(self, branch: Any, members: tuple[str, ...], name: str) -> Reader:
        import uproot

        # Plain numbers need no awkward array.
        layout = None if self._is_rntuple else _interpretation(branch, self._label)
        is_flat = type(layout) is uproot.AsDtype
        options = {"library": "np" if is_flat else "ak", "array_cache": None}
        options |= {} if layout is None else {"interpretation": layout}
        self.used.append(branch)

        def read(start: int, stop: int) -> Any:
            column = branch.array(entry_start=start, entry_stop=stop, **options)
            if len(column) != stop - start:
                raise InputError(
                    f"{self._label}: the branch {name!r} does not have an entry for every event. "
                    "It was filled apart from the others, or the file is damaged."
                )
            for member in members:
                known = (column.dtype.names or ()) if is_flat else column.fields
                if member not in known:
                    raise InputError(
                        f"{self._label} has no branch {name!r}: there is no member {member!r}. "
                        f"{suggest(member, known)}"
                    )
                column = column[member]
            return column

        return read

    def _lookup(self, name: str) -> tuple[Any, tuple[str, ...]]:
        """A branch, and the members to take from it."""
        return self._names.get(name, (None, ()))

    @cached_property
    def _names(self) -> dict[str, tuple[Any, tuple[str, ...]]]:
        """Everything by its whole dotted path, and by any end of it that is unambiguous."""
        whole: dict[str, tuple[Any, tuple[str, ...]]] = {}
        ends: dict[str, list[tuple[Any, tuple[str, ...]]]] = {}
        own_names: dict[str, list[tuple[Any, tuple[str, ...]]]] = {}
        for path, branch, members in self._listing:
            whole.setdefault(path, (branch, members))
            if not members and path.endswith(_bare(branch.name)):
                own_names.setdefault(branch.name, []).append((branch, members))
            for dot in re.finditer(r"\.", path):
                ends.setdefault(path[dot.end() :], []).append((branch, members))
        unique = {
            name: found[0]
            for group in (ends, own_names)
            for name, found in group.items()
            if len(found) == 1
        }
        if not self._is_rntuple:
            # As uproot lists them: evt.P3.P3.Py, `ArrayF64[10]`.
            listed = self._tree.iteritems(recursive=True, full_paths=True)
            unique |= {path.replace("/", "."): (branch, ()) for path, branch in listed}
        return unique | whole

    @cached_property
    def _listing(self) -> list[tuple[str, Any, tuple[str, ...]]]:
        return list(self._walk(self._tree, ""))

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

    def _walk(self, node: Any, prefix: str) -> Iterator[tuple[str, Any, tuple[str, ...]]]:
        for branch in node.fields if self._is_rntuple else node.branches:
            path = _joined(prefix, _bare(branch.name))
            yield path, branch, ()
            if not self._is_rntuple or branch.field_id in self._parent_fields:
                yield from self._walk(branch, path)
            if not self._is_rntuple and branch.classname == "TBranch":
                # A leaf list, such as x/D:y/D. A lone leaf is the branch under another name.
                leaves = [leaf.member("fName") for leaf in branch.member("fLeaves")]
                for leaf in leaves:
                    if len(leaves) > 1 or leaf != path:
                        yield f"{path}.{leaf}", branch, (leaf,) if len(leaves) > 1 else ()

    def unknown(self, name: str) -> InputError:
        paths = [path for path, *_ in self._listing]
        meant = [path for path in paths if path.endswith("." + name)]
        hint = suggest("", meant) if meant else suggest(name, [*paths, *self._aliases])
        return InputError(f"{self._label} has no branch {name!r}. {hint}")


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
        (re.sub("(two|2)pi", "2*pi", end.lower()) for end in stated.group(1, 2)) if stated else "00"
    )
    low, high = (float(Expression(end, label).outcome({}, 1).values[0]) for end in ends)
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
