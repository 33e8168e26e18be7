"""Which of a source's axes is which observable, and which of its entries is which of another's."""

from collections.abc import Callable, Sequence
from itertools import islice, permutations

import numpy as np

from deficithawk.adapters.binned.histogram import Bins, Histogram
from deficithawk.adapters.tables.headers import factor_between, plain_name
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints


def called(name: str, axes: Sequence[Bins]) -> list[int]:
    """The axes with this name or title, overlooking case, TeX and a unit only where need be."""
    plain = plain_name(name)
    return [k for k, bins in enumerate(axes) if name and name in (bins.name, bins.title)] or [
        k
        for k, bins in enumerate(axes)
        if plain and plain in (plain_name(bins.name), plain_name(bins.title))
    ]


def match_axes(
    axes: Sequence[Bins],
    wanted: Sequence[str],
    fits: Callable[[int, int], bool],
    label: str,
    warn: Callable[[str], None] | None,
) -> list[int]:
    """For each of the `wanted` names one of `axes`: by name, else by its bins, else by position.

    `fits` says whether the bins of an axis suit a place in `wanted`. Where position has to decide
    although the axes have names, that is refused unless there is a way to `warn`.
    """
    found: dict[int, int] = {}
    for place, name in enumerate(wanted):
        if len(named := called(name, axes)) == 1 and named[0] not in found.values():
            found[place] = named[0]
    places = [place for place in range(len(wanted)) if place not in found]
    left = [k for k in range(len(axes)) if k not in found.values()]
    # Of more axes than are needed, one may only repeat a cut, or name the rows.
    for is_telling in (lambda bins: bins.size > 1, lambda bins: bins.ends is not None):
        if len(telling := [k for k in left if is_telling(axes[k])]) >= len(places):
            left = telling
    choice = tuple(left[: len(places)])
    titles = [axes[k].name or axes[k].title for k in left]
    if places and len(left) > 1 and any(titles):
        suits = {(k, place) for k in left for place in places if fits(k, place)}
        orders = permutations(left, len(places))
        fitting = (own for own in orders if suits.issuperset(zip(own, places, strict=True)))
        choice, *others = list(islice(fitting, 2)) or [choice]
        if others:
            names = ", ".join(wanted[place] for place in places)
            doubt = f"it is unclear which of the axes {', '.join(map(repr, titles))} are {names}."
            if warn is None:
                raise InputError(
                    f"{label}: {doubt} Name the observables after the axes, or add "
                    "`expr: {OBSERVABLE: AXIS}` to the source."
                )
            warn(f"{doubt} They are taken in order.")
    found |= dict(zip(places, choice, strict=True))
    return [found[place] for place in range(len(wanted))]


def comparable_entries(
    histogram: Histogram, model: Histogram, label: str, warn: Callable[[str], None]
) -> tuple[tuple[str, ...], tuple[str, ...]] | None:
    """Names for the entries of both, alike where these are the same bin. None if there are none."""
    few, many = sorted((model, histogram), key=lambda each: len(each.axes))

    def keys(ours: Bins, theirs: Bins) -> tuple[Sequence[str], Sequence[str]]:
        if ours.labels and theirs.labels:
            return ours.labels, theirs.labels
        if ours.ends is None or theirs.ends is None:
            return (), ()
        factor = factor_between(ours.unit, theirs.unit, f"{label}: the axis {ours.title!r}")
        return _spelled(ours.ends * factor, theirs.ends), _spelled(theirs.ends, ours.ends * factor)

    def fits(k: int, place: int) -> bool:
        ours, theirs = map(set, keys(many.axes[k], few.axes[place]))
        return bool(ours) and (ours <= theirs or theirs <= ours)

    titles = [bins.name or bins.title for bins in few.axes]
    is_strict = few.names_bind and many.names_bind
    order = match_axes(many.axes, titles, fits, label, None if is_strict else warn)
    pairs = [keys(many.axes[k], bins) for k, bins in zip(order, few.axes, strict=True)]
    if not all(set(ours) & set(theirs) for ours, theirs in pairs):
        if _counts_off(few) or _counts_off(many):
            return None
        # The first columns of a plain table may hold remarks, and no labels.
        is_guess = any(each.rows is not None and not each.names_bind for each in (few, many))
        if is_guess or not all(ours for ours, _ in pairs):
            warn(
                "its bins are not described as those of the model are, so they are taken in order."
            )
            return None

    def names(each: Histogram, entries: Ints) -> tuple[str, ...]:
        side, own = (0, order) if each is many else (1, range(len(order)))
        parts = (
            np.array(p[side])[each.bins_of(entries, k)] for p, k in zip(pairs, own, strict=True)
        )
        return tuple(map(", ".join, zip(*parts, strict=True)))

    return names(histogram, np.arange(histogram.values.size)), names(model, model.order)


def _spelled(ends: Floats, others: Floats) -> list[str]:
    """Bins as text, to six digits. Beside points, a range goes by the one that it holds."""
    # An open end is taken to be where the others end.
    low, high = ends = np.where(np.isinf(ends), np.clip(ends, others.min(), others.max()), ends)
    if np.array_equal(*others) and not np.array_equal(low, high):
        points = np.append(np.sort(others[0]), np.inf)
        held = points[np.searchsorted(points, low)]
        low, high = np.where(held < high, held, ends)
    if len(set(spelled := [f"{a:g} to {b:g}" for a, b in zip(low, high, strict=True)])) < len(low):
        return [f"{a:.12g} to {b:.12g}" for a, b in zip(low, high, strict=True)]
    return spelled


def _counts_off(histogram: Histogram) -> bool:
    """Whether its one axis only numbers its bins, from 0 or from 1."""
    bins, *others = histogram.axes
    if others or bins.labels or bins.ends is None or (histogram.names_bind and bins.are_ranges):
        return False
    return bins.ends[0, 0] in (-0.5, 0, 0.5, 1) and bool(np.all(np.diff(bins.ends[0]) == 1))
