"""A limit beside its references, the expected band and pyhf's limit, and why it may differ."""

from deficithawk.errors import listed
from deficithawk.results.parts import Band, Bins, Quantity
from deficithawk.results.summary.render import Fact
from deficithawk.results.summary.words import number, physical, span, with_unit
from deficithawk.results.types import Limit, Result, Scan

ONE_ESTIMATE = (
    "All trials keep the present estimate of any uncertain yields, and the true yields scatter"
    " around it. Experiments that each make their own estimate can give another band."
)
# Toys against asymptotics, and the choice among regions, account for less than this.
_LARGE_RATIO = 1.25


def band_facts(label: str, band: Band, quantity: Quantity) -> list[Fact]:
    median = None if band.median is None else band.median * quantity.scale
    facts = [
        (label, number(median, 3)),
        ("  1 sigma band", span(band.minus_1_sigma, band.plus_1_sigma, quantity.scale)),
        ("  2 sigma band", span(band.minus_2_sigma, band.plus_2_sigma, quantity.scale)),
    ]
    return [(key, with_unit(text, quantity)) for key, text in facts]


def band_caution(result: Limit | Scan) -> str:
    """Which experiments the expected limits are of."""
    words = (
        "The band assumes no unknown background: a limit above it may only mean that there is some."
    )
    if unknown := result.settings.get("with_unknown"):
        words = (
            f"The band includes the speculated background {listed(unknown)}: a limit above it may"
            " only mean that there is more."
        )
    points = result.points if isinstance(result, Scan) else []
    if (result.frozen or {}).get("parameters") or any(point.frozen for point in points):
        words += f" {ONE_ESTIMATE}"
    return words


def empty_band_note(*bands: Band | None) -> str:
    is_empty = any(band and band.minus_2_sigma == 0 for band in bands)
    return "An expected limit of 0 stands for an empty interval, which is no exclusion." * is_empty


def why_empty(result: Result) -> str:
    """For an interval from which every positive signal is excluded."""
    text = "The data lie below the known background, by chance or because that is overestimated."
    if result.settings.get("constraint"):
        text = "The data and the external `constraint` together exclude every signal."
    if not result.settings.get("cls"):
        text += " `cls: true` always gives a limit."
    if result.settings.get("power_constraint"):
        return f"{text} The power constraint cannot help: the -1 sigma expected limit is 0 too."
    return f"{text} `power_constraint: true` raises a limit to the -1 sigma expected one."


def reference_facts(result: Limit) -> list[Fact]:
    quantity = result.poi_quantity
    facts = band_facts("Median expected", result.band, quantity) if result.band else []
    if result.pyhf_limit is not None:
        limit = f"{quantity.name} < {physical(quantity, result.pyhf_limit)}"
        facts.append(("pyhf", f"{limit} (asymptotic CLs; assumes no unknown background)"))
    if result.pyhf_band is not None:
        (_, median), (_, one_sigma), _ = band_facts("", result.pyhf_band, quantity)
        facts.append(("  expected", f"{median} (1 sigma band {one_sigma})"))
    return facts


def reference_notes(result: Limit) -> list[str]:
    band = [band_caution(result), empty_band_note(result.band)] if result.band else []
    return [*band, _difference_from_pyhf(result)]


def _difference_from_pyhf(result: Limit) -> str:
    theirs, ours, region = result.pyhf_limit, result.upper_limit, result.region
    if not theirs or region is None or region.observed is None:
        return ""
    if 1 / _LARGE_RATIO < ours / theirs < _LARGE_RATIO:
        return ""
    observed, background, where = region.observed, region.expected_background, "the winning region"
    if region.key_bins:
        observed = sum(item.observed for item in region.key_bins)
        background = sum(item.expected_background for item in region.key_bins)
        where = "the bins that carry the result"
    counts = f"{where} ({_counts(observed, background)})"
    if ours > theirs:
        causes = _why_weaker(result, counts, observed - background > background**0.5)
        return " ".join([f"The limit is {number(ours / theirs, 2)} times pyhf's.", *causes])
    causes = _why_stronger(result, region.excess_outside, counts, observed < background)
    opening = f"pyhf's limit is {number(theirs / ours, 2)} times this one." if ours else ""
    return " ".join([opening, *causes]).strip()


def _counts(observed: float, background: float) -> str:
    return f"{number(observed)} observed, {number(background, 3)} known background"


def _why_stronger(result: Limit, excess: list[Bins], counts: str, deficit: bool) -> list[str]:
    causes = []
    if excess:
        places = [f"{b.description} ({_counts(b.observed, b.expected_background)})" for b in excess]
        causes.append(
            f"There is an excess in {listed(places, separator='; ')}. pyhf must take it for signal"
            " or for a systematic effect; the hawk cuts it away as possible unknown background."
        )
    if deficit and not result.settings.get("cls"):
        causes.append(
            f"There is a deficit in {counts}. A plain limit follows a deficit down, and CLs does"
            " not: set `cls: true` to compare like with like."
        )
    is_nominal = (result.frozen or {}).get("mode") == "nominal"
    if is_nominal and _treated(result, "constrained", "control"):
        causes.append("pyhf allows for the uncertainties, which `nuisances: nominal` ignores.")
    if result.settings.get("constraint"):
        causes.append("pyhf does not use the external `constraint`.")
    if causes:
        return causes
    if not result.settings.get("cls"):
        return ["pyhf uses CLs, which is weaker: set `cls: true` to compare like with like."]
    fitted = "fits its nuisance parameters to all bins" if _treated(result) else "uses all bins"
    return [f"pyhf {fitted}, and its formulas need many events."]


def _why_weaker(result: Limit, counts: str, excess: bool) -> list[str]:
    if result.power_constrained:
        return ["The power constraint holds it up."]
    if excess and _treated(result):
        advice = " Give the free factors on the background a `control` channel."
        return [
            f"There is an excess in {counts}. pyhf can absorb some of it by fitting the background,"
            " where a hawk must allow that it is signal." + advice * _treated(result, "unknown")
        ]
    causes = {
        f"There is an excess in {counts}.": excess,
        "A hawk pays for trying several regions.": len(result.regions) != 1,
        "The winning region leaves out some of the signal.": (
            result.region is not None and result.region.signal_fraction < 0.99
        ),
        "A hawk does not fit the background to the tested bins.": _treated(result),
        "`nuisances: conservative` lowers all yields at once.": (
            _treated(result) and bool((result.frozen or {}).get("sigmas"))
        ),
        "With few events, pyhf's asymptotic limit can be too strong.": True,
    }
    return [cause for cause, applies in causes.items() if applies]


def _treated(result: Limit, *treatments: str) -> bool:
    """Whether a nuisance parameter got one of these treatments, by default any but a fixed one."""
    given = {item["treatment"] for item in (result.frozen or {}).get("parameters", {}).values()}
    return bool(given.intersection(treatments or ("constrained", "control", "unknown")))
