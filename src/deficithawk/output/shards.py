"""Joining the shards of a scan that ran as separate batch jobs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, zip_longest
from typing import Any

from deficithawk.errors import InputError
from deficithawk.results import serial
from deficithawk.results.parts import scan_warnings
from deficithawk.results.summary.words import counted, printable
from deficithawk.results.types import Scan

_SAME_RUN = "Run every shard from the same files, with the same options."
_NAMED_AT_MOST = 10


def merge_scans(scans: Sequence[Scan]) -> Scan:
    """Join the shards of one scan, given in any order, with the points in their original order.

    Raises
    ------
    InputError
        If a shard is missing or repeated, or the shards differ in settings, seed or inputs.

    Examples
    --------
    >>> import deficithawk as dh
    >>> signals = [{"value": 10, "signal": [1]}, {"value": 20, "signal": [2]}]
    >>> analysis = dh.Analysis({"scan": {"signals": signals}, "data": [0], "regions": "full"})
    >>> shards = [analysis.scan(shard=(part, 2)) for part in (2, 1)]
    >>> [round(point.upper_limit, 2) for point in dh.merge_scans(shards).points]
    [2.3, 1.15]
    """
    for position, scan in enumerate(scans, 1):
        if not isinstance(scan, Scan):
            raise InputError(f"Result {position} is not a scan. Only shards of a scan merge.")
    if not scans:
        raise InputError("There are no scans to merge. Give the result of every shard.")
    shards = _in_order(scans)
    first = shards[0]
    _require_same_run(shards)

    rounds = zip_longest(*(shard.points for shard in shards))
    points = [point for taken in rounds for point in taken if point is not None]
    for index, shard in enumerate(shards):
        due = len(range(index, len(points), len(shards)))
        if len(shard.points) != due:
            raise InputError(
                f"Shard {_label(shard)} has {counted(len(shard.points), 'point')}, but its share"
                f" of {len(points):,} is {due:,}. {_SAME_RUN}"
            )
    for name, count in Counter(point.name for point in points).items():
        if count > 1 and len(shards) > 1:
            raise InputError(f"The point {name!r} occurs {count} times. {_SAME_RUN}")

    own = [set(scan_warnings(shard.points)) for shard in shards]
    shared = (
        w for shard, said in zip(shards, own, strict=True) for w in shard.warnings if w not in said
    )
    warnings = [*dict.fromkeys(shared), *scan_warnings(points)]
    if any(shard.versions != first.versions for shard in shards):
        warnings.append(
            "The shards ran with different software versions; those of shard 1 are recorded."
        )
    return replace(
        first,
        points=points,
        parameters=list(dict.fromkeys(item for shard in shards for item in shard.parameters)),
        inputs={name: digest for shard in shards for name, digest in shard.inputs.items()},
        outside={name: count for shard in shards[::-1] for name, count in shard.outside.items()},
        warnings=warnings,
        notes=list(dict.fromkeys(note for shard in shards for note in shard.notes)),
        shard=None,
    )


def _place(scan: Scan) -> tuple[int, int]:
    """A whole scan is its own only shard."""
    index, total = scan.shard or (1, 1)
    return index, total


def _label(scan: Scan) -> str:
    return "{}/{}".format(*_place(scan))


def _in_order(scans: Sequence[Scan]) -> list[Scan]:
    total = _place(scans[0])[1]
    by_index: dict[int, Scan] = {}
    for scan in scans:
        index, its_total = _place(scan)
        if its_total != total:
            raise InputError(
                f"Shards {_label(scans[0])} and {_label(scan)} come from different splits."
                " Give every job the same N in --shard I/N."
            )
        if not 1 <= index <= total:
            raise InputError(f"There can be no shard {_label(scan)}: I/N runs from 1/N to N/N.")
        if index in by_index:
            raise InputError(f"Shard {_label(scan)} is given twice. Give each shard once.")
        by_index[index] = scan
    if absent := total - len(by_index):
        missing = (f"{index}/{total}" for index in range(1, total + 1) if index not in by_index)
        rest = f" and {absent - _NAMED_AT_MOST:,} more" if absent > _NAMED_AT_MOST else ""
        raise InputError(
            f"Missing shard{'s' * (absent > 1)}: {', '.join(islice(missing, _NAMED_AT_MOST))}"
            f"{rest}. Run each with --shard, and merge again."
        )
    return [by_index[index] for index in sorted(by_index)]


def _run_description(scan: Scan) -> dict[str, Any]:
    own = {key: getattr(scan, key) for key in ("name", "seed", "trials", "poi_quantity")}
    return serial.encode(own | {f"the setting {k}": v for k, v in scan.settings.items()})


def _require_same_run(shards: list[Scan]) -> None:
    def fault(one: Scan, other: Scan, how: str) -> InputError:
        return InputError(f"Shards {_label(one)} and {_label(other)} {printable(how)}. {_SAME_RUN}")

    ours, readers = _run_description(shards[0]), dict[str, Scan]()
    for shard in shards:
        theirs = _run_description(shard)
        for key in ours | theirs:
            if (one := ours.get(key)) != (other := theirs.get(key)):
                raise fault(shards[0], shard, f"differ in {key}: {one!r} and {other!r}")
        # Each may have read signal files of its own, but a shared file must be the same.
        for name, digest in shard.inputs.items():
            if readers.setdefault(name, shard).inputs[name] != digest:
                raise fault(readers[name], shard, f"read different contents from {name}")
