"""What is predicted of control channels, and which of a core's are chosen, against formulas."""

import numpy as np
import pytest
from workspace_specs import load, modifier, normsys, sample, signal, workspace

from deficithawk.nuisances.auto_control import _Linearised, automatic_control
from deficithawk.nuisances.bias import scale_of_limit
from deficithawk.nuisances.choice import choose_control
from deficithawk.nuisances.control import ControlFit
from deficithawk.nuisances.lopsided import lopsided_parameters

FREE = modifier("normfactor", "k")


def model_of(**channels):
    """Each channel is a signal, and a background with a free factor."""
    samples = {name: [signal([s]), sample("b", [b], FREE)] for name, (s, b) in channels.items()}
    return load(workspace(samples)).model


@pytest.mark.parametrize("background", [0.0, 3.0, 1e6])
def test_the_scale_of_a_limit_is_two_sigmas(background):
    events = 1e-40 * scale_of_limit(np.array([1e-40, 0]), np.array([background, 5]))
    assert events == pytest.approx(2 * np.sqrt(events + background), rel=2e-3)


@pytest.mark.parametrize("in_control", [10.0, 1e4, 1e6])
def test_the_predicted_limit_is_that_of_an_on_off_experiment(in_control):
    linear = _Linearised(model_of(CR=(0, in_control), SR=(1, 1e4)))
    error = np.sqrt(1e4 + linear.signal[1] + 1e8 / in_control)
    assert linear.limit(["CR"]) * linear.signal[1] == pytest.approx(2 * error, rel=1e-3)


def test_many_small_channels_can_measure_one_factor():
    """The eighth still lowers the limit by 6%, which is more than its price."""
    small = {f"CR{k}": (0, 100) for k in range(8)}
    assert automatic_control(model_of(SR=(1, 1e4), **small)) == list(small)


@pytest.mark.parametrize(
    ("others", "chosen"),
    [
        # The first measures the factor. The second goes too if it has under 2% of the sensitivity.
        ({"a": (0, 100), "b": (0.1, 100)}, ["a", "b"]),
        ({"a": (0, 100), "b": (0.2, 100)}, ["a"]),
        # A sensitive channel is given up only if it is less pure than the core.
        ({"a": (0.35, 50)}, ["a"]),
        ({"a": (0.48, 50)}, []),
    ],
)
def test_a_core_gives_up_what_costs_little_or_is_needed(others, chosen):
    model = model_of(SR=(1, 100), **others)
    assert list(choose_control(model, np.ones(model.space.size, bool))) == chosen


@pytest.mark.parametrize(("share", "chosen"), [(0.01, ["a", "b"]), (0.04, ["a"])])
def test_without_background_a_channels_sensitivity_is_its_share_of_the_signal(share, chosen):
    model = model_of(SR=(1, 1e-9), a=(0, 100), b=(share, 1e-3))
    assert list(choose_control(model, np.ones(3, bool))) == chosen


@pytest.mark.parametrize(("error", "width"), [(1.0, 0.05), (5.0, np.hypot(0.05, 0.05))])
def test_refits_leave_the_signal_out_of_a_staterror_only_where_that_is_negligible(error, width):
    shared = [modifier("staterror", "mc", [each]) for each in (error, 5.0)]
    channels = {
        "SR": [signal([1]), sample("b", [10], FREE)],
        "CR": [signal([1e-6], shared[0]), sample("b", [100], FREE, shared[1])],
    }
    model = load(workspace(channels, {"CR": [100]}), control=["CR"]).model
    assert ControlFit(model).widths == pytest.approx([width])


def test_the_signal_in_a_control_channel_has_the_low_tail_of_its_uncertainty():
    channels = {
        "SR": [signal([9]), sample("b", [10], FREE)],
        "CR": [signal([1], normsys("e", 0.5, 2)), sample("b", [100], FREE)],
    }
    loaded = load(workspace(channels, {"CR": [100]}), control=["CR"], nuisances="hybrid")
    (draws,) = loaded.yields.control_signal.draws
    assert np.quantile(draws, [0.02275, 0.5]) == pytest.approx([0.25, 1], rel=0.03)


@pytest.mark.parametrize(("high", "is_lopsided"), [(1.00001, False), (1.001, True)])
def test_a_signal_is_not_lopsided_by_its_rounding(high, is_lopsided):
    spec = workspace({"SR": [signal([1], normsys("e", 1, high)), sample("b", [10])]})
    assert lopsided_parameters(load(spec).model.samples).any() == is_lopsided
