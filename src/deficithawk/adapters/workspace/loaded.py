"""From a workspace's arrays and the user's settings to a model and its data."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.workspace.convert import Converted
from deficithawk.adapters.workspace.layout import build_space
from deficithawk.adapters.workspace.observed import channel_mask, checked_counts
from deficithawk.adapters.workspace.options import Options
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.data import Data
from deficithawk.model.histfactory import HistFactory
from deficithawk.model.model import Control, Model
from deficithawk.model.space import Space

# Where a POI that enters through an interpolation is checked for yields that fall.
CHECKED_POIS = np.concatenate([np.linspace(0.02, 1, 50), np.geomspace(1.1, 100, 30)])


class Loaded(NamedTuple):
    """A model, and the data that came with it, if any did."""

    model: Model
    data: Data | None


def load(
    converted: Converted,
    observed: Data | None,
    options: Options,
    label: str,
    base: Path,
    ledger: Ledger,
    need_signal: bool,
) -> Loaded:
    names = options.channels or tuple(converted.channels)
    chosen = channel_mask(converted.channels, names, "channels")
    trusted = _matching(options.control, converted.channels)
    in_control = channel_mask(converted.channels, trusted, "control")
    space = build_space(converted.channels, names, options.observables, base, ledger)
    everywhere = build_space(converted.channels, tuple(converted.channels), {}, base, ledger)
    whole = _with_fixed(converted.model, options.fix)
    _warn_of_constrained_poi(whole, ledger)
    order = np.append(np.flatnonzero(chosen), np.flatnonzero(in_control & ~chosen))
    samples, data, counts, notes = whole.gathered(order), None, None, []

    if observed is not None:
        assert observed.counts is not None and observed.auxdata is not None
        counts = checked_counts(
            observed.counts, chosen | in_control, everywhere.describe_cell, label, ledger
        )[order]
        data = Data(counts=counts[: space.size], auxdata=observed.auxdata)
        samples = replace(samples, auxdata=observed.auxdata)
        if not np.allclose(observed.auxdata, whole.auxdata, rtol=1e-6, atol=1e-9):
            notes.append(
                "Constrained parameters are centred on the auxiliary data that were given."
            )
    centre = samples.implied(samples.auxdata)
    truth = _assigned(samples, centre, options.truth, "truth")

    clipped = _clipped_cells(samples, centre, space, options.clip, label)
    if clipped.any():
        samples = samples.without_signal(clipped)
        notes.append(f"Bins left out because their yield falls with the POI: {clipped.sum()}.")

    control = None
    if trusted:
        if counts is None:
            counts = np.maximum(samples.split(truth)[1].sum(axis=0), 0)
            ledger.warn(
                "There is no data, so the `control` channels hold their expected counts. Give "
                "`data` to fit the observed ones."
            )
        places = [trusted.index(k) if k in trusted else -1 for k in converted.channels]
        channel = np.repeat(places, list(converted.channels.values()))[order]
        control = Control(trusted, channel, counts * in_control[order])
    model = Model(
        space,
        samples,
        control=control,
        clipped=clipped[: space.size],
        held=frozenset(options.fix),
        truth=options.truth,
        notes=tuple(notes),
        signal_errors=converted.signal_errors[chosen],
        background_errors=converted.background_errors,
    )
    _check_nominal(model, label, ledger, need_signal)
    return Loaded(model, data)


def _matching(control: tuple[str, ...] | str | None, channels: Collection[str]) -> tuple[str, ...]:
    """The channels that `control` names. A pattern without a match stays, to be refused."""
    found: set[str] = set()
    for name in control if isinstance(control, tuple) else ():
        matches = [] if name in channels else [k for k in channels if fnmatchcase(k, name)]
        found.update(matches or [name])
    return tuple(sorted(found))


def _assigned(model: HistFactory, start: Floats, values: Mapping[str, Floats], key: str) -> Floats:
    """The parameters `start`, with the values that the setting `key` gives by name."""
    parameters = start.copy()
    for name, value in values.items():
        if name not in model.groups:
            raise InputError(
                f"workspace.{key}: there is no parameter {name!r}. {suggest(name, model.groups)}"
            )
        group = model.groups[name]
        if group.start == model.poi:
            raise InputError(f"workspace.{key}: {name!r} is the POI. Leave it out.")
        if len(value) not in (1, size := group.stop - group.start):
            raise InputError(
                f"workspace.{key}.{name} has {len(value)} values for {size} parameters. Give "
                "one number, or one for each."
            )
        if value.min() < 0 and group.start in model.factors.parameter:
            raise InputError(f"workspace.{key}.{name} multiplies yields. Give 0 or more.")
        parameters[group] = value
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(model.by_sample(parameters)).all():
            raise InputError(f"workspace.{key}: the yields overflow. Check the parameter values.")
    return parameters


def _with_fixed(model: HistFactory, fix: Mapping[str, Floats]) -> HistFactory:
    inits = _assigned(model, model.inits, fix, "fix")
    fixed = model.fixed.copy()
    for name in fix:
        fixed[model.groups[name]] = True
    return replace(model, inits=inits, fixed=fixed)


def _warn_of_constrained_poi(model: HistFactory, ledger: Ledger) -> None:
    if model.poi in model.constrained:
        ledger.warn(
            f"The POI {model.name_of(model.poi)!r} has a constraint term, which the hawk leaves "
            "out. Its yields at POI = 0 count as background. If it is a nuisance parameter, set "
            "`poi` to the signal strength."
        )


def _clipped_cells(
    model: HistFactory, centre: Floats, space: Space, clip: bool, label: str
) -> Mask:
    falling = _falling_entries(model, centre)
    falling[:, space.size :] = False
    if falling.any() and not clip:
        places = [
            f"{space.describe_cell(int(cell))}, sample {model.samples[sample]!r}"
            for cell, sample in np.argwhere(falling.T)
        ]
        rest = f"; and {len(places) - 5} more" if len(places) > 5 else ""
        raise InputError(
            f"{label}: yields fall as the POI grows in {'; '.join(places[:5])}{rest}. A deficit "
            "there is no evidence against a signal. Set `clip: true` to leave such bins out."
        )
    return np.asarray(falling.any(axis=0))


def _falling_entries(model: HistFactory, centre: Floats) -> Mask:
    """The entries that fall as the POI grows, in cells whose total falls with them."""
    falling = np.zeros(model.nominal.shape, dtype=bool)
    previous = np.zeros(model.nominal.shape)
    for poi in [1.0] if model.linear else CHECKED_POIS:
        with np.errstate(over="ignore", invalid="ignore"):
            signal, background = model.split(centre, poi)
            change = signal - previous
            size = np.abs(signal) + np.abs(background) * model.signal_entries
            falling |= (change < 0) & (change.sum(axis=0) < -1e-12 * size.sum(axis=0))
        previous = signal
    return falling


def _check_nominal(model: Model, label: str, ledger: Ledger, need_signal: bool) -> None:
    signal, background, space = model.signal, model.background, model.space
    if need_signal and not (signal > 0).any():
        raise InputError(
            f"{label} has no signal in {', '.join(space.channel_names)}. Check `channels` and "
            "`poi`, or add a signal with `patch`."
        )
    if (background < 0).any():
        cell = int(np.argmin(background))
        ledger.warn(
            f"The backgrounds sum to {background[cell]:.3g} in {space.describe_cell(cell)}. "
            "No expectation is negative, so it is taken as zero. Check the negative samples "
            "there, or merge that bin with its neighbour."
        )
