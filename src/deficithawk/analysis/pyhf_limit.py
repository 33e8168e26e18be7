"""The ordinary asymptotic CLs limit, to show beside the hawk's."""

from typing import Any

from deficithawk.analysis.inputs import Inputs
from deficithawk.errors import ComputationError, InputError, listed
from deficithawk.inference.run import Run
from deficithawk.results.parts import Band


def pyhf_limits(inputs: Inputs, run: Run, scale: float = 1.0) -> dict[str, Any]:
    """A result's `pyhf_limit` and `pyhf_band`, times `scale`.

    A comparison that fails must not lose the hawk's limit, which does not rest on it.
    """
    from deficithawk.profile.asymptotic import AsymptoticTest

    model = inputs.model
    if not model.space.binned:
        raise InputError(
            "A comparison with pyhf needs a binned analysis. Give each observable `edges`, or "
            "`bins` with its `range`; or leave out `--with-pyhf` (`with_pyhf` in Python)."
        )
    found: dict[str, Any] = {}
    try:
        test = AsymptoticTest(model.samples, model.all_counts(inputs.data))
        found["pyhf_limit"] = scale * test.upper_limit(run.alpha)
        if strayed := test.beyond_bounds():
            run.note(
                f"For `pyhf_limit`, {listed(strayed)} fitted beyond the model's bounds. pyhf "
                "itself would stop at those bounds, and give another limit."
            )
        expected = [scale * test.expected_limit(run.alpha, sigmas) for sigmas in range(-2, 3)]
        found["pyhf_band"] = Band(**dict(zip(Band.__annotations__, expected, strict=True)))
    except ComputationError as error:
        run.warn(f"There is no `pyhf_{'band' if found else 'limit'}`. {error}")
    return found
