"""The rows of an event source in blocks, whether they are in files or in memory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk.adapters.axes import as_numbers
from deficithawk.adapters.columnar import memory
from deficithawk.adapters.opening import open_table
from deficithawk.adapters.paths import File, find_files
from deficithawk.adapters.sources.source import Source
from deficithawk.adapters.tables.headers import require_unit
from deficithawk.adapters.tables.table import Friend, Table
from deficithawk.errors import InputError

# Small enough for the temporaries of an expression to stay in the processor's cache.
_BLOCK_ROWS = 65_536


@dataclass(frozen=True)
class Block:
    """Consecutive rows. `numbers` are what the user would look up: lines, entries or indices."""

    columns: Mapping[str, Any]
    numbers: Sequence[int]
    origin: str

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, span: slice) -> "Block":
        columns = {name: column[span] for name, column in self.columns.items()}
        return Block(columns, self.numbers[span], self.origin)

    def describe(self, row: int) -> str:
        return f"{self.origin} {self.numbers[row]}"

    def in_parts(self) -> Iterator["Block"]:
        return (self[start : start + _BLOCK_ROWS] for start in range(0, len(self), _BLOCK_ROWS))


@dataclass(frozen=True)
class _Rows:
    """The rows of one table in each of `files`. `options` say which, and how it is written."""

    source: Source
    files: Sequence[File]
    options: Mapping[str, Any]

    def open(self, file: File, names: Sequence[str]) -> Any:
        return open_table(file, self.options, names, self.source.label, self.source.ledger)

    def has(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that the first file has."""
        with self.open(self.files[0], []) as table:
            return [name for name in names if table.find(name) is not None]


def file_blocks(
    source: Source, names: Sequence[str], unnamed: Sequence[str], units: Mapping[str, str]
) -> Iterator[Block]:
    """The columns `names` of every file, and of its friends.

    A table without a header is taken to hold `unnamed`. Some columns must be in given `units`.
    """
    main, friends = _Rows(source, source.files, source.spec), {}
    for alias, given in source.spec.get("friends", {}).items():
        label = f"{source.label}.friends.{alias}"
        files = source.files
        if "path" in given:
            files = find_files(given["path"], source.base, label, source.ledger)
        friends[alias] = _Rows(source, files, {"tree": given.get("tree", given.get("dataset"))})
    lent = _lent(names, main, friends) if friends else {}
    own = [name for name in names if not any(name in each for each in lent.values())]
    # Files that pair up are compared one by one, which notices a pair that is out of order.
    is_paired = all(len(friend.files) == len(main.files) for friend in friends.values())
    for span in [slice(k, k + 1) for k in range(len(main.files))] if is_paired else [slice(None)]:
        blocks = _blocks(replace(main, files=main.files[span]), own, unnamed, units)
        for alias, friend in friends.items():
            blocks = _beside(blocks, replace(friend, files=friend.files[span]), alias, lent[alias])
        yield from blocks
    source.warn_of_copies()


def _blocks(
    rows: _Rows, names: Sequence[str], unnamed: Sequence[str] = (), units: Mapping[str, str] = {}
) -> Iterator[Block]:
    for file in rows.files:
        with rows.open(file, [name for name in names if name not in file.partition]) as table:
            stored: dict[str, str | int] = {n: n for n in names if table.find(n) is not None}
            if not stored and table.is_unnamed and table.width == len(unnamed) == len(names):
                stored = {name: k for k, name in enumerate(unnamed)}
                if len(names) > 1 or table.names[:1] not in ([], ["col0"]):
                    rows.source.warn(
                        f"{file.name} does not name its columns; they are read as "
                        f"{', '.join(unnamed)}. Check that order, or name them in a header."
                    )
            for name in set(units) & set(stored):
                require_unit(table.header(stored[name]), units[name], table.label)
            constant = {n: v for n, v in file.partition.items() if n in names and n not in stored}
            blocks = _table_blocks(table, stored, constant, file, rows.source)
            if lacking := [name for name in names if name not in stored | constant]:
                for alias, (friend, lent) in _stored_friends(table, lacking, file, rows).items():
                    blocks = _beside(blocks, friend, alias, lent)
            yield from blocks


def _table_blocks(
    table: Table, stored: Mapping[str, Any], constant: Mapping[str, Any], file: File, source: Source
) -> Iterator[Block]:
    is_empty = True
    for numbers, arrays in table.chunks([table.key(column) for column in stored.values()]):
        columns = dict(zip(stored, arrays, strict=True))
        for name, value in constant.items():
            columns[name] = np.full(len(numbers), value, object if isinstance(value, str) else None)
        yield from Block(columns, numbers, f"{file.name}, {table.row_word}").in_parts()
        is_empty &= not numbers
    if is_empty:
        source.warn(f"{file.name} has no rows. Check that it was written in full.")


def _lent(
    names: Sequence[str], main: _Rows | None, friends: Mapping[str, _Rows]
) -> dict[str, dict[str, str]]:
    """For each friend, the names that mean one of its columns: `alias.x`, or `x` if only it has."""
    lent = {
        alias: {n: n.removeprefix(f"{alias}.") for n in names if n.startswith(f"{alias}.")}
        for alias in friends
    }
    bare = [name for name in names if not any(name in each for each in lent.values())]
    own = main.has(bare) if main is not None and bare else []
    if bare := [name for name in bare if name not in own]:
        offers = {
            k: rows.has(bare) for k, rows in friends.items() if not rows.options.get("prefix")
        }
        for name in bare:
            lenders = [alias for alias, offered in offers.items() if name in offered]
            if len(lenders) > 1:
                raise InputError(
                    f"{friends[lenders[0]].source.label}: several friends have {name!r}. "
                    f"Write {' or '.join(f'{alias}.{name}' for alias in lenders)}."
                )
            for alias in lenders:
                lent[alias][name] = name
    return lent


def _stored_friends(
    table: Table, names: Sequence[str], file: File, rows: _Rows
) -> dict[str, tuple[_Rows, dict[str, str]]]:
    """The friends that the file itself names for these columns, with the names that each has."""
    known = {} if rows.options.get("is_friend") else table.friends()
    prefixes = {name.partition(".")[0] for name in names}
    if prefixes <= set(known):  # The others' files need not be there.
        known = {alias: known[alias] for alias in prefixes}
    friends = {alias: _located(friend, alias, file, rows.source) for alias, friend in known.items()}
    lent = _lent(names, None, friends)
    for name in names:
        if not any(name in each for each in lent.values()):
            raise table.missing(name)
    return {alias: (friends[alias], own) for alias, own in lent.items() if own}


def _located(friend: Friend, alias: str, file: File, source: Source) -> _Rows:
    """ROOT keeps a friend's path as it was typed. It is looked for from the tree's own folder."""
    options = {"tree": friend.tree, "prefix": friend.needs_prefix, "is_friend": True}
    if not friend.path:
        return _Rows(source, [file], options)
    # An address that is stored in a file is never followed.
    for place in [] if file.address else [friend.path, Path(friend.path).name]:
        if "://" not in place and (file.path.parent / place).is_file():
            name = (Path(file.name).parent / place).as_posix()
            return _Rows(source, [File(file.path.parent / place, name, file.format)], options)
    raise InputError(
        f"{source.label}: {file.name} has the friend {alias!r} in {Path(friend.path).name}, "
        f"which is not beside it. Give its `path` and `tree` under `friends`."
    )


def _beside(
    blocks: Iterator[Block], friend: _Rows, alias: str, lent: Mapping[str, str]
) -> Iterator[Block]:
    """`blocks` with the columns that are `lent` by a friend, which must have as many rows."""
    with friend.open(friend.files[0], list(lent.values())) as table:
        label = table.label
        if lent and table.has_index:
            raise InputError(
                f"{label}: the friend {alias!r} has an index (BuildIndex), so its entries may be "
                "in any order. Write it in the order of the events, without the index."
            )
    theirs, count = _blocks(friend, list(dict.fromkeys(lent.values()))), 0
    other = next(theirs, None)
    for block in blocks:
        while len(block) and other is not None:
            size = min(len(block), len(other))
            columns = {name: other.columns[own][:size] for name, own in lent.items()}
            yield replace(block[:size], columns={**block[:size].columns, **columns})
            block, count = block[size:], count + size
            other = other[size:] if size < len(other) else next(theirs, None)
        if len(block):
            raise _unequal(label, alias, count, count + len(block) + sum(map(len, blocks)))
    if other is not None:
        raise _unequal(label, alias, count + len(other) + sum(map(len, theirs)), count)


def _unequal(label: str, alias: str, entries: int, events: int) -> InputError:
    return InputError(
        f"{label}: the friend {alias!r} has {entries:,} entries for {events:,} events. Their "
        "lengths must not differ: give it one entry for each event, in the same order."
    )


def named_columns(events: Any, names: Sequence[str], label: str) -> dict[str, Any] | None:
    """The columns `names` of inline events, or None if these events do not name their columns."""
    if isinstance(events, list | tuple) and events and all(isinstance(e, Mapping) for e in events):
        keys = dict.fromkeys(key for event in events for key in event)
        events = {key: [event.get(key) for event in events] for key in keys}
    table = memory.as_table(events, label)
    if not memory.column_names(table):
        return None
    return {name: memory.member(table, name, label) for name in names}


def unnamed_columns(events: Any, names: Sequence[str], label: str) -> dict[str, Any]:
    """A flat list, or rows with one value for each of `names`, as columns."""
    rows = as_numbers(memory.in_full(events, label), label)
    if rows.ndim == 1 and (len(names) == 1 or not len(rows)):
        rows = rows.reshape(-1, len(names))
    if rows.ndim != 2 or rows.shape[1] != len(names):
        raise InputError(
            f"{label}: give each event a row of {len(names)} value(s) ({', '.join(names)}), or "
            f"give the columns by name. This has the shape {rows.shape}."
        )
    return dict(zip(names, rows.T, strict=True))
