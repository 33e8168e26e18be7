"""A scan's global significance, without the far longer search for each point's limits."""

from types import SimpleNamespace

import deficithawk as dh
from deficithawk.analysis.points import list_hypotheses
from deficithawk.analysis.resources import Resources
from deficithawk.analysis.scan import significance_over


def global_significance(keys, **options):
    """Its `value` is None if there is none, and its `notes` then say why."""
    options = {"workers": 1, "cache": False} | options
    with dh.Analysis(keys)._command(options, wanted="all") as call:
        hypotheses, each = list_hypotheses(call.spec, call.inputs)[0], Resources(1, cache=False)
        found = significance_over(hypotheses, call.spec, call.inputs, each, call.run)
    return SimpleNamespace(
        value=found.get("global_significance"),
        error=found.get("global_significance_error"),
        at=found.get("largest_excess"),
        notes=" ".join(call.run.notes + call.run.warnings),
    )
