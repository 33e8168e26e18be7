"""The conditions under which a result is valid, as sentences for its report."""

from deficithawk.results.summary.limits import has_core
from deficithawk.results.types import (
    Comparison,
    Coverage,
    Result,
    Scan,
    Sensitivity,
)

_ALWAYS = [
    "The signal is not overestimated in any tested region. A hawk seeks out deficits, so a local"
    " loss of efficiency can exclude a true signal. Check the efficiency in the winning region.",
    "The known background is not overestimated anywhere: there is at least that much.",
    "Unknown backgrounds only add events. Then they weaken a limit, whatever their size and"
    " shape, and never invalidate it.",
    "The set of regions and the method were chosen before looking at the data that set the limit.",
    "Events are independent, so that counts follow Poisson distributions.",
]


def assumptions(result: Result) -> list[str]:
    """What must hold for limits from this analysis to cover at their confidence level."""
    sentences = list(_ALWAYS)
    if result.frozen or (isinstance(result, Scan) and any(p.frozen for p in result.points)):
        sentences.append(
            "The systematic uncertainties are as listed below, and the two conditions on signal and"
            " background hold within them. The hawk never fits nuisance parameters to the tested"
            " bins. Where the toys vary them, coverage holds on average over their constraints;"
            " where they are held fixed, the fixed yields must not exceed the true ones."
        )
    if _has_control(result):
        sentences.append(
            "The control channels hold no unknown background. One there would be taken for known"
            " background, and the limit would be too strong. The fit's p-value can show one, but"
            " not an excess that a free factor can absorb."
        )
    if has_core(result):
        sentences.append(
            "The core holds no unknown background. One there would pass for a signal, and the"
            " lower limit and the significance would be wrong."
        )
    if result.settings.get("constraint"):
        sentences.append("The external constraint on the POI is correct.")
    if isinstance(result, Sensitivity | Coverage | Comparison):
        sentences.append(
            "The simulated experiments hold the model and the speculated backgrounds only. Real"
            " data with other backgrounds give other limits."
        )
    return sentences


def _has_control(result: Result) -> bool:
    if isinstance(result, Scan):
        # The points of older results say so only in a sentence.
        said = any("control fit" in line for point in result.points for line in point.frozen)
        return said or any(point.control for point in result.points)
    return bool(result.frozen and result.frozen.get("control"))
