"""Which of a source's axes is which observable."""

from collections.abc import Callable, Sequence
from itertools import islice, permutations

from deficithawk.adapters.binned.histogram import Bins
from deficithawk.adapters.tables.headers import plain_name
from deficithawk.errors import InputError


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
    unsure: Callable[[str], None],
) -> list[int]:
    """For each of the `wanted` names one of `axes`: by name, else by its bins, else by position.

    `fits` says whether the bins of an axis suit a place in `wanted`. `unsure` is told if position
    had to decide although the axes have names.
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
            unsure(f"it is unclear which of the axes {', '.join(map(repr, titles))} are {names}")
    found |= dict(zip(places, choice, strict=True))
    return [found[place] for place in range(len(wanted))]


def refusing(label: str) -> Callable[[str], None]:
    def refuse(doubt: str) -> None:
        raise InputError(
            f"{label}: {doubt}. Name the observables after the axes, or add "
            "`expr: {OBSERVABLE: AXIS}` to the source."
        )

    return refuse
