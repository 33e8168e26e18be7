"""From a card to a model and its observed counts. docs/datacards.md says how the two differ."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.datacard.card import POI, Card
from deficithawk.adapters.datacard.columns import add_flat, column_sample, split_by_flat
from deficithawk.adapters.datacard.formulas import RateFactors
from deficithawk.adapters.datacard.mc_statistics import add_mc_statistics
from deficithawk.adapters.datacard.samples import UNIT_GAUSSIAN, Sample, assemble
from deficithawk.adapters.datacard.table import FROM_HISTOGRAM
from deficithawk.adapters.datacard.templates import DATA, Templates
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.workspace.convert import Converted
from deficithawk.model.arrays import Floats
from deficithawk.model.builder import Parameter
from deficithawk.model.data import Data

# Combine's rule for how far an observation may be from its histogram's integral.
_DATA_TOLERANCE = 0.005


def card_model(
    card: Card, mass: float | None, fix: Mapping[str, Floats], ledger: Ledger
) -> tuple[Converted, Data | None]:
    """The model with its channels sorted by name, as a workspace's are; and the card's data.

    The rateParams in `fix` become numbers. The caller holds the other parameters in it.
    """
    # With its parameter held, a lnU is a lnN.
    as_held = (
        n._replace(kind="lnN") if n.kind == "lnU" and n.name in fix else n for n in card.nuisances
    )
    card = replace(card, nuisances=list(as_held))
    templates = Templates(card, mass, ledger)
    rates = RateFactors(card, {name: float(values[0]) for name, values in fix.items()}, mass)
    by_column = {
        column: rates.applied(column, sample)
        for column in card.used_columns
        if rates.products[column].constant and (sample := column_sample(card, column, templates))
    }
    parameters = {POI: [Parameter(1.0)], **rates.parameters}
    for item in card.nuisances:
        if item.kind == "gmN":
            count = float(item.events)
            parameters[item.name] = [Parameter(max(count, 1.0), datum=count, rate=1.0)]
        elif item.kind == "lnU":
            add_flat(item, by_column, parameters, ledger)
        else:
            parameters[item.name] = [UNIT_GAUSSIAN]

    counts, sizes, samples = {}, {}, []
    for channel in card.table.channels:
        own = [sample for sample in by_column.values() if sample.channel == channel]
        counts[channel] = _counts(card, channel, templates)
        sizes[channel] = _size(card, channel, own, counts[channel])
        if channel in card.mc_statistics:
            own = add_mc_statistics(own, card.mc_statistics[channel], parameters)
        samples += [part for sample in own for part in split_by_flat(sample)]
    cells, names = sum(sizes.values()), len({sample.name for sample in samples})
    ceilings.enforce(cells, ceilings.BINS, f"Bins in {card.path}", "Use fewer bins.")
    what = f"Bins times processes in {card.path}"
    ceilings.enforce(cells * names, ceilings.SAMPLE_BINS, what, "Use fewer.")
    if not any(sample.is_signal for sample in samples):
        raise card.table.lines["rate"].error("every signal has a yield of 0. Give one a rate.")

    model = assemble(samples, sizes, parameters)
    ledger.approximations += _approximations(card)
    converted = Converted(model, sizes, {}, np.zeros(cells))
    if all(own is None for own in counts.values()):
        return converted, None
    observed = [np.full(sizes[k], np.nan) if own is None else own for k, own in counts.items()]
    return converted, Data(counts=np.concatenate(observed), auxdata=model.auxdata)


def _counts(card: Card, channel: str, templates: Templates) -> Floats | None:
    stated = card.table.observed.get(channel)
    if stated is None and not templates.has(channel, DATA):
        return None
    if (histogram := templates.get(channel, DATA)) is None:
        if stated == FROM_HISTOGRAM:
            raise card.table.lines["observation"].error(
                f"{channel!r} has -1, but no `shapes` line gives its {DATA}. Write its count."
            )
        return np.array([stated])
    total = histogram.values.sum()
    if stated is not None and stated >= 0 and abs(total - stated) > _DATA_TOLERANCE * stated:
        raise card.table.lines["observation"].error(
            f"{channel!r} has {stated:g} events, but its {DATA} sums to {total:g}. Correct it, or "
            "write -1."
        )
    return histogram.values


def _size(card: Card, channel: str, samples: list[Sample], counts: Floats | None) -> int:
    sizes = {len(sample.yields): sample.name for sample in samples}
    if counts is not None:
        sizes[len(counts)] = DATA
    if len(sizes) > 1:
        found = ", and ".join(f"{name} has {size}" for size, name in sizes.items())
        raise card.table.lines["rate"].error(
            f"the numbers of bins in {channel!r} differ: {found}. Check its `shapes` lines."
        )
    return next(iter(sizes), 1)


def _approximations(card: Card) -> list[str]:
    """Where HistFactory's modifiers come close to Combine's without being the same."""
    found = set()
    for item in card.nuisances:
        if (item.kind.startswith("shape") and item.entries) or item.kind == "lnU":
            found.add(item.kind)
        elif item.kind == "lnN" and any(len(entry) == 2 for entry in item.entries.values()):
            found.add("asymmetric lnN")
    if any(own.below != own.above for own in card.constraints.values()):
        found.add("asymmetric param")
    if any(rule.threshold >= 0 for rule in card.mc_statistics.values()):
        found.add("autoMCStats")
    if not found:
        return []
    return [
        f"{card.path.name} has {', '.join(sorted(found))}, for which HistFactory's modifiers only "
        "approximate Combine's. Before you publish the workspace, compare the two limits."
    ]
