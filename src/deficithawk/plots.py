"""Plots of results. Each takes a result and returns a matplotlib Figure.

The figures follow the active matplotlib style and are not registered with pyplot: save one with
`Figure.savefig`, or leave it as the last expression of a notebook cell.
"""

from deficithawk.output.plots.curves import alpha_lower, cls_curve, hawk_curve
from deficithawk.output.plots.data import data_and_model
from deficithawk.output.plots.regions import statistic_by_region
from deficithawk.output.plots.review import correlations, fitted_yields, pulls, ranking
from deficithawk.output.plots.scans import exclusion_curve, significance
from deficithawk.output.plots.studies import comparison, coverage, power, sensitivity, thresholds

__all__ = [
    "alpha_lower",
    "cls_curve",
    "comparison",
    "correlations",
    "coverage",
    "data_and_model",
    "exclusion_curve",
    "fitted_yields",
    "hawk_curve",
    "power",
    "pulls",
    "ranking",
    "sensitivity",
    "significance",
    "statistic_by_region",
    "thresholds",
]
