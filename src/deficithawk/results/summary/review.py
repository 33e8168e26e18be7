"""What a review asks of a result: what it trusts, how that was fitted, and what the data show."""

from collections import Counter

from deficithawk.results.parts import ControlFit, Distrusted, Excess, FittedChannel, Prediction
from deficithawk.results.summary.content import Table
from deficithawk.results.summary.words import counted, listed, measured, number, percent, physical
from deficithawk.results.types import Hypotest, Limit, Result, Scan

# Among the many intervals that are searched, a smaller excess is common by chance.
_NOTABLE_SIGMAS = 3


def trust_facts(result: Result) -> list[tuple[str, str]]:
    """The channels that must hold no unknown background. They come first in a summary."""
    fit = result.control_fit
    if isinstance(result, Scan):
        choices = Counter(listed(p.control) or "none" for p in result.points if p.error is None)
        if set(choices) <= {"none"}:
            return []
        each = [f"{names} ({counted(count, 'signal')})" for names, count in choices.most_common()]
        trusted = listed(each, 4, "; ") if len(each) > 1 else next(iter(choices))
        fit = fit if len(each) == 1 else None
    elif not (trusted := listed((result.frozen or {}).get("control", []))):
        return []
    if result.control_fit and result.control_fit.automatic:
        trusted += ", chosen from the model"
    facts = [("Trusted to be clean", trusted)]
    return facts + ([("  their fit", goodness(fit))] if fit else [])


def goodness(fit: ControlFit) -> str:
    if not fit.degrees_of_freedom:
        return "cannot be tested, since the free factors absorb any counts"
    freedom = counted(fit.degrees_of_freedom, "degree")
    words = f"p = {number(fit.p_value, 2)} for {freedom} of freedom"
    if not fit.pulls:
        return words
    name = max(fit.pulls, key=lambda name: abs(fit.pulls[name]))
    return f"{words}; the largest pull is {fit.pulls[name]:+.1f} sigma, on {name}"


def excess_facts(result: Limit | Hypotest) -> list[tuple[str, str]]:
    if not result.excesses:
        return []
    first = result.excesses[0]
    if first.significance is not None and first.significance < _NOTABLE_SIGMAS:
        return []
    place, observed, expected, sigmas = _excess_row(first)
    size = "" if first.significance is None else f" ({sigmas} sigma, local)"
    return [("Largest excess", f"{place}: {observed} observed, {expected} expected{size}")]


def _excess_row(item: Excess) -> list[str]:
    expected = measured(item.expected, item.expected_error)
    return [item.description, number(item.observed), expected, number(item.significance, 2)]


def distrust_tables(result: Limit) -> list[Table]:
    def row(item: Distrusted) -> list[str]:
        if item.upper_limit is None:
            return [item.channel, "none", item.error or ""]
        limit = physical(result.poi_quantity, item.upper_limit, item.upper_limit_error)
        return [
            item.channel,
            limit if item.upper_limit else "empty",
            listed(item.control) or "none",
        ]

    header = ["distrusted", "limit", "still trusted"]
    title = "The limit without trust in one control channel"
    return [Table(title, header, result.distrusted, row, text_columns=(0, 2))]


def result_details(result: Limit | Hypotest) -> list[Table]:
    header = ["where", "observed", "known background", "local sigmas"]
    return [
        Table("Where the data exceed the known background", header, result.excesses, _excess_row),
        Table(
            "Uncertainties, by what they cost the limit",
            ["uncertainty", "cost"],
            (result.frozen or {}).get("impacts", []),
            lambda item: [item["name"], percent(item["cost"], 2)],
        ),
    ]


def fit_tables(result: Result) -> list[Table]:
    if (fit := result.control_fit) is None:
        return []

    def total(prediction: Prediction) -> str:
        return measured(sum(prediction.bins), prediction.total_error)

    def channel_row(item: FittedChannel) -> list[str]:
        observed = number(None if item.observed is None else sum(item.observed))
        role = "control" if item.control else "tested"
        return [item.channel, role, observed, total(item.before), total(item.after)]

    def sample_row(pair: tuple[FittedChannel, str]) -> list[str]:
        item, name = pair
        yields = (number(each.samples.get(name, 0.0)) for each in (item.before, item.after))
        return [item.channel, name, *yields]

    samples = [(c, name) for c in fit.yields for name in c.before.samples | c.after.samples]
    pulled = sorted(fit.pulls, key=lambda name: -abs(fit.pulls[name]))
    return [
        Table(
            "Backgrounds before and after the control fit",
            ["channel", "role", "observed", "before", "after"],
            fit.yields,
            channel_row,
            text_columns=(0, 1),
        ),
        Table(
            "Backgrounds by sample",
            ["channel", "sample", "before", "after"],
            samples,
            sample_row,
            (0, 1),
        ),
        Table(
            "Factors that the control fit measures",
            ["factor", "value"],
            list(fit.factors),
            lambda name: [name, measured(fit.factors[name], fit.factor_errors[name])],
        ),
        Table(
            "Pulls in the control fit, largest first",
            ["parameter", "pull", "error after the fit"],
            pulled,
            lambda name: [name, f"{fit.pulls[name]:+.2f}", f"{fit.pull_errors[name]:.2f}"],
        ),
    ]
