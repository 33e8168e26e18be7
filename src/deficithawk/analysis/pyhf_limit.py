"""The ordinary asymptotic CLs limit, to show beside the hawk's."""

from deficithawk.analysis.call import Call
from deficithawk.errors import ComputationError, InputError
from deficithawk.nuisances.record import listed


def pyhf_limit(call: Call) -> float | None:
    """A comparison that fails must not lose the hawk's limit, which does not rest on it."""
    from deficithawk.profile.asymptotic import AsymptoticTest

    model = call.inputs.model
    if not model.space.binned:
        raise InputError(
            "A comparison with pyhf needs a binned analysis. Give each observable `edges`, or "
            "`bins` with its `range`; or leave out `--with-pyhf` (`with_pyhf` in Python)."
        )
    try:
        test = AsymptoticTest(model.samples, model.all_counts(call.inputs.data))
        found, strayed = test.upper_limit(call.run.alpha), test.beyond_bounds()
    except ComputationError as error:
        call.run.warn(f"There is no `pyhf_limit`. {error}")
        return None
    if strayed:
        call.run.warn(
            f"For `pyhf_limit`, {listed(strayed)} fitted beyond the model's bounds. pyhf itself "
            "would stop at those bounds, and give another limit."
        )
    return found
