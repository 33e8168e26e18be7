"""From a model to the yields that a hawk assumes."""

from dataclasses import dataclass, replace

import numpy as np

from deficithawk.errors import ComputationError, InputError
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.model.model import Model
from deficithawk.model.regrid import alike_cells, merged
from deficithawk.model.space import Space
from deficithawk.model.spread import Spread
from deficithawk.model.variations import Variations
from deficithawk.model.yields import Yields
from deficithawk.nuisances import cautions
from deficithawk.nuisances.bias import unbiased_background
from deficithawk.nuisances.control_signal import control_signal
from deficithawk.nuisances.distributions import design_keys
from deficithawk.nuisances.draws import YieldDraws
from deficithawk.nuisances.estimate import Estimate
from deficithawk.nuisances.lopsided import lopsided_parameters
from deficithawk.nuisances.lowering import Lowering
from deficithawk.nuisances.record import record
from deficithawk.nuisances.review import review
from deficithawk.nuisances.signal_noise import signal_noise

# A column costs a toy about as much as an event does, and more events show finer variations.
_UNBINNED_COLUMNS = 256, 1024
# A background of fewer events than this, or a smaller share of the highest signal, counts as none.
# No test could see it, and ratios to it would overflow.
_NEGLIGIBLE = 1e-100


@dataclass(frozen=True)
class Treatment:
    """`sigmas` is how far `conservative` lowers yields, and 0 in the other modes."""

    mode: str = "hybrid"
    sigmas: float = 0.0


@dataclass(frozen=True, eq=False)
class _Growth:
    """A signal that is not linear in the POI: a fixed `share` of each cell's central value."""

    samples: HistFactory
    centre: Floats
    share: Floats

    def __call__(self, poi: float) -> Floats:
        # A search may try a POI at which an exponential overflows.
        with np.errstate(over="ignore", invalid="ignore"):
            signal = self.samples.split(self.centre, poi)[0].sum(axis=0)
        return self.share * np.clip(np.nan_to_num(signal, nan=np.inf), 0, 1e100)


def assumed_yields(model: Model, treatment: Treatment, described: bool = True) -> Yields:
    """Unless `described`, what only a result or a study needs is left out."""
    hybrid, size = treatment.mode == "hybrid", model.space.size
    _check_signal_size(model)
    lopsided = lopsided_parameters(model.samples, model.control_cells)
    estimate, anchored = _estimates(model, lopsided, hybrid)
    best_signal, best_background = estimate.totals
    variations, kept, bias = None, np.ones((2, size)), np.zeros((1, size))
    if model.has_nuisances and (hybrid or described):
        variations, shares, bias = _variations(anchored, model.samples.auxdata, lopsided)
        kept = shares if hybrid else kept
    assumed = anchored if hybrid else estimate
    known, leak = assumed.known, assumed.leak
    signal, background, share = assumed.totals[0], assumed.totals[1] * kept[1], kept[0]
    if treatment.sigmas and model.has_nuisances:
        lowering = Lowering(known, assumed.centre, assumed.control, treatment.sigmas)
        signal, background = lowering.signal(), lowering.background()
        share = share if known.linear else lowering.signal_share()
    growth = None if known.linear else _Growth(known, assumed.centre, share)
    gross = signal if growth is None else growth(1.0)
    signal = np.maximum(gross - leak, 0) * share if growth is None else gross
    signal = np.where(signal > _NEGLIGIBLE * signal.max(), signal, 0.0)
    background = np.where(background > _NEGLIGIBLE, background, 0.0)
    tested = ~model.control_cells[:size]
    if hybrid and variations is not None:
        background = unbiased_background(signal * tested, background, variations, bias)
    elif not hybrid:
        _refuse_inflated_signal(assumed)
    has_signal = (model.samples.signal_entries & model.samples.live)[:, :size]
    if has_signal[:, tested].any() and not signal[tested].any():
        raise InputError(_why_no_signal(treatment, leaked=bool(np.minimum(gross, leak).any())))

    yields = Yields(
        space=model.space,
        signal=signal,
        backgrounds=_shared_out(background, assumed),
        growth=growth,
        variations=variations,
        hybrid=hybrid and variations is not None,
        best_signal=best_signal,
        best_background=best_background,
        leak=leak,
        overstated_cells=leak > gross + 1e-9 * leak.max(),
        control_signal=control_signal(model, varied=treatment.mode != "nominal"),
    )
    if not described:
        return yields
    true_signal, true_background = (
        np.maximum(part.sum(axis=0), 0) for part in estimate.in_space.split(estimate.truth)
    )
    signal_variances, background_variances = (
        [each for row, each in model.variances.items() if known.signal_entries[row].any() == wanted]
        for wanted in (True, False)
    )
    yields = replace(
        yields,
        signal_variance=np.sum(signal_variances, axis=0) if signal_variances else None,
        background_variance=np.sum(background_variances, axis=0) if background_variances else None,
        true_signal=true_signal,
        true_background=true_background,
        true_parameters=estimate.truth,
        unknown_cells=estimate.unknown_cells,
        control_cells=model.control_cells[:size],
    )
    notes, warnings = cautions.about_control(assumed, gross, np.maximum(gross - leak, 0))
    warnings += cautions.about_control_fit(estimate)
    frozen = record(estimate, treatment.mode, treatment.sigmas, yields, notes)
    if frozen is not None:
        # The fine grid of an unbinned part is of no use to a reader.
        for part in (part for part in model.space.parts if not part.space.binned):
            del frozen["channels"][part.name]
    return replace(yields, frozen=frozen, control_fit=review(estimate), warnings=tuple(warnings))


def _check_signal_size(model: Model) -> None:
    largest = float(np.abs(model.signal).max(initial=0))
    if largest and not _NEGLIGIBLE <= largest <= 1 / _NEGLIGIBLE:
        raise InputError(
            f"signal: its highest bin has {largest:.3g} events at POI = 1, which is too extreme to "
            "compute with. Give it for another POI, and state that as `poi.scale`."
        )


def _refuse_inflated_signal(estimate: Estimate) -> None:
    """Only toys allow for `signal_inflation`, which a free factor does not keep small."""
    samples = estimate.known
    factors = samples.factors.parameter[samples.signal_entries.flat[samples.factors.entry]]
    if samples.free[factors].any() and estimate.signal_inflation.any():
        raise InputError(
            "nuisances: the `control` channel that measures a factor on the signal has signal "
            "itself, which raises that factor. Only `hybrid` allows for this: use it."
        )


def _estimates(model: Model, lopsided: Mask, hybrid: bool) -> tuple[Estimate, Estimate]:
    """The best estimate; and the one that the draws start from, in which the auxiliary data of
    the lopsided parameters are 0. As published, they are 0 anyway."""
    estimate, samples = Estimate(model), model.samples
    auxdata = np.where(lopsided[samples.constrained], 0.0, samples.auxdata)
    if np.array_equal(auxdata, samples.auxdata):
        return estimate, estimate
    anchored = Estimate(replace(model, samples=replace(samples, auxdata=auxdata)))
    try:
        _ = estimate.centre
    except (ComputationError, InputError):
        if not hybrid:
            raise
        # A hybrid limit does not rest on this fit.
        return anchored, anchored
    return estimate, anchored


def _why_no_signal(treatment: Treatment, leaked: bool) -> str:
    if leaked:
        return (
            "no signal is left once its share in the `control` channels is taken off: they would "
            "mistake all of it for background. Choose control channels with less signal."
        )
    if treatment.sigmas:
        return "no signal is left once its uncertainty is taken off. Lower `sigmas`."
    return (
        "no signal is left: the auxiliary data, or the `control` channels, measure a factor on it "
        "as zero. Check those measurements."
    )


def _variations(
    estimate: Estimate, auxdata: Floats, lopsided: Mask
) -> tuple[Variations | None, Floats, Floats]:
    """Also the share of the estimate to count on, with a row for the signal and one for the
    background; and estimates of the background's relative bias, a row each."""
    samples, size = estimate.known, estimate.model.space.size
    column: Ints = np.arange(size)
    if not estimate.model.space.binned:
        column = alike_cells(samples, *_columns_for(estimate.model.space, estimate.by_sample[1]))
        samples = merged(samples, column)
    # Cells that share a column differ in their leak, so theirs stays in proportion to the signal.
    leaked = np.bincount(column, estimate.leak) * (np.bincount(column) == 1)
    control, leak = estimate.control, None
    if control is not None and leaked.any():
        leak = control.varied_leak(samples, np.flatnonzero(leaked))
    keys = design_keys(estimate.model.samples, np.empty(0) if control is None else control.counts)
    measured = replace(samples, auxdata=auxdata)
    tested = np.bincount(column, ~estimate.model.control_cells[:size]) > 0
    draws = YieldDraws(measured, estimate.centre, control, leak, lopsided, keys, tested)
    both, spread = np.append(column % draws.signals, column + draws.signals), draws.moments.spread
    best, kept = np.concatenate(estimate.totals), draws.kept[both].reshape(2, size)
    if not spread.variances[both][best > 0].max(initial=0) > 1e-20:
        return None, kept, np.zeros((1, size))
    # A column's own variance is spread over its cells as if each had its part of it.
    whole = np.bincount(both, best)[both]
    part = np.divide(best, whole, out=np.ones(len(best)), where=whole > 0)
    own = np.divide(spread.own[both], part, out=np.zeros(len(best)), where=part > 1e-100)
    shared = spread.shared[:, both]
    variations = Variations(
        draws,
        column,
        signal=Spread(shared[:, :size], own[:size]),
        background=Spread(shared[:, size:], own[size:]),
        largest_error=float(np.sqrt(spread.variances.max())),
        signal_noise=signal_noise(estimate),
        signal_inflation=estimate.signal_inflation,
    )
    return variations, kept, draws.bias[:, both[size:]]


def _columns_for(space: Space, backgrounds: Floats) -> tuple[int, Ints | None]:
    """How many columns to allow, and marks that keep the bins of a binned part apart."""

    def unbinned(cells: slice) -> int:
        return round(float(np.clip(backgrounds[:, cells].sum(), *_UNBINNED_COLUMNS)))

    if len(space.parts) < 2:
        return unbinned(slice(None)), None
    marks, most = np.arange(space.size), 0
    for part in space.parts:
        most += part.space.size if part.space.binned else unbinned(part.cells)
        if not part.space.binned:
            marks[part.cells] = part.cells.start
    return most, marks


def _shared_out(total: Floats, estimate: Estimate) -> dict[str, Floats]:
    """A cell's positive samples share its total in proportion, which nets the negative ones."""
    samples = estimate.in_space
    positive = np.maximum(estimate.by_sample[1], 0)
    whole = positive.sum(axis=0)
    shares = positive * (total / np.where(whole > 0, whole, 1.0))
    is_signal = samples.signal_entries & samples.linear
    listed = (samples.live & ~is_signal).any(axis=1) | ~is_signal.any(axis=1)
    return {samples.samples[row]: shares[row] for row in np.flatnonzero(listed)}
