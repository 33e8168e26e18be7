"""lnU: a factor that may lie anywhere in a range, and that no auxiliary datum measures.

A background becomes two samples: the least that the range allows, and the rest of the range times
a free factor. Like any other, that factor is zero unless a control channel measures it.
"""

from dataclasses import replace

from deficithawk.adapters.datacard.card import Nuisance
from deficithawk.adapters.datacard.columns import sides_of
from deficithawk.adapters.datacard.samples import Parameter, Parameters, Sample
from deficithawk.adapters.datacard.table import Column
from deficithawk.adapters.ledger import Ledger

# Each doubles the samples of its column.
_MOST_PER_COLUMN = 6


def add_flat(
    item: Nuisance, samples: dict[Column, Sample], parameters: Parameters, ledger: Ledger
) -> None:
    names: dict[tuple[float, ...], str] = {}
    for column, entry in item.entries.items():
        least, most = min(*sides_of(entry), 1.0), max(*sides_of(entry), 1.0)
        if least == most or (sample := samples.get(column)) is None:
            continue
        if sample.is_signal:
            samples[column] = sample.times(least)
            ledger.warn(
                f"{item.line.place}: the signal is taken at the low end of the lnU {item.name!r}. "
                "That is safe for an upper limit. For a lower one, hold it with `fix`."
            )
            continue
        # Columns with other entries do not move in proportion. A factor of their own allows for
        # more than the card does, which is safe.
        name = names.setdefault(entry, f"{item.name}_excess{len(names) + 1 if names else ''}")
        if name in sample.flat or len(sample.flat) == _MOST_PER_COLUMN:
            raise item.line.error(f"{column} has this lnU already, or too many. Use rateParams.")
        sample.flat[name] = least, most
        parameters[name] = [Parameter((1 - least) / (most - least), (0.0, 1.0))]
    if len(names) > 1:
        ledger.warn(
            f"{item.line.place}: columns with different entries for the lnU {item.name!r} vary "
            "independently here, which can weaken the limit. To tie them, use a rateParam."
        )


def split_by_flat(sample: Sample) -> list[Sample]:
    parts = [sample]
    for name, (least, most) in sample.flat.items():
        parts = [part.times(least) for part in parts] + [
            replace(
                part.times(most - least), name=f"{part.name}*{name}", factors=[*part.factors, name]
            )
            for part in parts
        ]
    return parts
