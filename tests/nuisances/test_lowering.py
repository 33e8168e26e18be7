"""Lowered yields and control fits, against values worked out from the definitions."""

import json
import pickle
from math import hypot, sqrt

import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose
from workspace_specs import (
    LUMI,
    histosys,
    load,
    modifier,
    normsys,
    random_workspace,
    sample,
    signal,
    workspace,
)

from deficithawk.adapters.ledger import Ledger
from deficithawk.errors import InputError

FREE = modifier("normfactor", "k")


def one_bin(*backgrounds, parameters=(LUMI,)):
    return workspace({"SR": [signal([5]), *backgrounds]}, parameters=parameters)


@pytest.mark.parametrize(
    ("modifiers", "expected"),
    [
        ([normsys("a", 0.8, 1.1)], 80),
        ([normsys("a", 1.3, 0.9)], 90),
        ([normsys("a", 1.1, 1.2)], 100),
        ([histosys("a", [104], [93])], 93),
        ([modifier("lumi", "lumi")], 95),
        ([modifier("staterror", "a", [7])], 93),
        ([modifier("shapesys", "a", [12])], 88),
        ([modifier("shapesys", "a", [0])], 100),
        ([modifier("shapesys", "a", [150])], 0),
        ([normsys("a", 0.97, 1.1), histosys("b", [96], [101])], 95),
        ([normsys("a", 0.9, 1.1), histosys("a", [90], [110])], 81),
        ([FREE], 0),
        ([modifier("shapefactor", "a")], 0),
    ],
)
def test_each_modifier_lowers_a_background(modifiers, expected):
    model = load(one_bin(sample("b", [100], *modifiers))).yields
    assert_allclose(model.background, [expected])
    is_free = any(item["type"] in ("normfactor", "shapefactor") for item in modifiers)
    assert_allclose(model.true_background, [0 if is_free else 100])
    assert_allclose(model.signal, [5])


def test_shared_parameters_are_correlated_across_samples():
    first = sample("a", [100], normsys("x", 0.9, 1.1))
    for other, expected in (
        (normsys("x", 0.8, 1.2), 130),
        (normsys("x", 1.2, 0.8), 150),
        (normsys("y", 0.8, 1.2), 150 - hypot(10, 10)),
    ):
        model = load(one_bin(first, sample("b", [50], other))).yields
        assert_allclose(model.background, [expected])
        assert_allclose(model.backgrounds["a"], 2 * model.backgrounds["b"])


def test_sigmas_and_the_nominal_mode():
    spec = workspace(
        {"SR": [signal([10], normsys("e", 0.9, 1.1)), sample("b", [20], normsys("r", 0.8, 1.2))]}
    )
    for block, expected in (
        ({}, (9, 16)),
        ({"sigmas": 2}, (8, 12)),
        ({"sigmas": 6}, (4, 0)),
        ({"nuisances": "nominal"}, (10, 20)),
    ):
        model = load(spec, **block).yields
        assert_allclose([model.signal[0], model.background[0]], expected)
    with pytest.raises(InputError, match="no signal is left"):
        load(spec, sigmas=11)


@pytest.mark.parametrize("seed", range(3))
def test_propagation_agrees_with_one_done_through_pyhf(seed):
    model = pyhf.Workspace(random_workspace(seed)).model()
    config = model.config
    centre = np.array(config.suggested_init())
    centre[config.par_slice("k_top")] = 0.7
    centre[config.par_slice("fake_shape")] = 0

    def parts(parameters):
        off = parameters.copy()
        off[config.poi_index] = 0
        background = model.expected_actualdata(off)
        return np.array([model.expected_actualdata(parameters) - background, background])

    variance = 0
    for name in config.auxdata_order:
        for k, width in enumerate(config.param_set(name).width(), config.par_slice(name).start):
            step = width * (np.arange(len(centre)) == k)
            lowest = np.minimum(parts(centre + step), parts(centre - step))
            variance += np.maximum(parts(centre) - lowest, 0) ** 2
    frozen = load(model, fix={"k_top": 0.7}, sigmas=1.5).yields
    assert_allclose([frozen.signal, frozen.background], parts(centre) - 1.5 * np.sqrt(variance))
    assert (frozen.signal <= frozen.true_signal).all()
    assert (frozen.background <= frozen.true_background).all()


def test_negative_samples_are_netted():
    model = load(one_bin(sample("a", [10]), sample("b", [-4], normsys("x", 0.5, 1.5)))).yields
    assert_allclose([model.backgrounds["a"], model.backgrounds["b"]], [[4], [0]])

    ledger = Ledger()
    assert load(one_bin(sample("a", [1]), sample("b", [-4])), ledger=ledger).yields.background == 0
    assert "sum to -3" in ledger.warnings[0]


def test_a_negative_sample_with_a_free_factor_takes_its_upper_bound():
    assert_allclose(
        load(one_bin(sample("a", [10]), sample("b", [-0.2], FREE))).yields.background, 8
    )


def test_without_that_bound_it_leaves_no_background():
    unbounded = [{"name": "k", "bounds": [[0, np.inf]]}]
    spec = one_bin(sample("a", [1e9]), sample("b", [-1e-6], FREE), parameters=unbounded)
    assert load(spec).yields.background == [0]


def test_fixed_parameters_keep_their_value():
    background = sample("b", [100], FREE, normsys("x", 0.9, 1.2))
    held = [{"name": "k", "inits": [0.5], "fixed": True}, {"name": "x", "fixed": True}]
    assert_allclose(load(one_bin(background, parameters=held)).yields.background, [50])

    model = pyhf.Workspace(one_bin(background)).model()
    model.config.param_set("k").suggested_fixed = True
    assert_allclose(load(model).yields.background, [90])

    loaded = load(one_bin(background), fix={"k": 2, "x": 1})
    assert_allclose([loaded.yields.background, loaded.yields.true_background], 240)
    assert loaded.yields.frozen["parameters"]["k"] == {"treatment": "fix", "value": 2}
    assert loaded.histfactory().fixed.sum() == 2


def test_fix_takes_a_value_for_each_bin():
    spec = workspace({"SR": [signal([1, 1]), sample("b", [10, 20], modifier("shapefactor", "f"))]})
    assert_allclose(load(spec, fix={"f": [0.5, 2]}).yields.background, [5, 40])
    assert_allclose(load(spec, fix={"f": 2}).yields.background, [20, 40])
    with pytest.raises(InputError, match="3 values for 2"):
        load(spec, fix={"f": [1, 2, 3]})


def test_truth_moves_only_what_studies_draw_from():
    spec = one_bin(sample("b", [100], normsys("x", 0.9, 1.2)))
    loaded = load(spec, truth={"x": 1})
    assert_allclose([loaded.yields.background, loaded.yields.true_background], [[90], [120]])
    arrays = loaded.histfactory()
    assert arrays.true_parameters[arrays.groups["x"]] == 1


def test_auxiliary_data_move_the_centre():
    spec = one_bin(
        sample("a", [100], normsys("x", 0.9, 1.1)),
        sample("b", [10], modifier("shapesys", "g", [1])),
    )
    loaded = load(pyhf.Workspace(spec).model(), data=[3, -1, 64])
    assert_allclose(loaded.yields.background, 90 + 6.4 - hypot(9, 0.8))
    assert_allclose(loaded.data.auxdata, [-1, 64])


def test_a_free_factor_on_the_signal_must_be_fixed():
    spec = workspace({"SR": [signal([5], FREE)]})
    with pytest.raises(InputError, match=r"free factor 'k'.*fix"):
        load(spec)
    assert_allclose(load(spec, fix={"k": 0.4}).yields.signal, [2])


@pytest.mark.parametrize("unit", [1.0, 1e-45, 1e45])
def test_falling_yields_are_refused_or_clipped(unit):
    interference = sample("interference", [-unit, -3 * unit], modifier("normfactor", "mu"))
    spec = workspace({"SR": [signal([5 * unit, 2 * unit]), interference, sample("b", [7, 8])]})
    with pytest.raises(InputError, match="channel 'SR', bin 1, sample 'interference'"):
        load(spec)
    loaded = load(spec, clip=True)
    assert_allclose(loaded.yields.signal, [4 * unit, 0])
    assert_allclose(loaded.yields.background, [7, 0])
    arrays = loaded.histfactory()
    assert_allclose(arrays.by_sample(np.array([1 / unit])).sum(axis=0), [11, 8])


def test_a_poi_inside_an_interpolation_grows_as_in_pyhf():
    rising = sample("b", [10, 20], normsys("c", 0.8, 1.5), modifier("lumi", "lumi"))
    spec = workspace({"SR": [rising]}, parameters=[LUMI], poi="c")
    model = pickle.loads(pickle.dumps(load(spec).yields))
    assert_allclose(model.background, [9.5, 19])
    assert_allclose(model.signal_at(0), 0)
    assert_allclose(model.signal_at(3), 0.95 * (1.5**3 - 1) * np.array([10, 20]))
    assert_allclose(model.signal, model.signal_at(1))
    assert np.isfinite(model.signal_at(1e6)).all()

    tilted = workspace({"SR": [sample("b", [10, 20], histosys("c", [8, 21], [12, 19]))]}, poi="c")
    with pytest.raises(InputError, match="bin 1, sample 'b'"):
        load(tilted)
    assert_allclose(load(tilted, clip=True).yields.signal_at(2), [4, 0])


@pytest.mark.parametrize(("uncertain", "worst"), [("line", 0.1), ("curve", 5.0)])
def test_a_signal_that_is_not_linear_is_lowered_as_at_its_worst_poi(uncertain, worst):
    """One of its two parts has a 50% error. The curve's share of it grows with the POI."""
    parts = {"line": histosys("c", [0], [20]), "curve": normsys("c", 0.5, 2)}
    error = {name: [normsys("e", 0.5, 2)] * (name == uncertain) for name in parts}
    spec = workspace({"SR": [sample(k, [10], v, *error[k]) for k, v in parts.items()]}, poi="c")
    added = {"line": 10 * worst, "curve": 10 * (2**worst - 1)}
    kept = 1 - 0.5 * added[uncertain] / sum(added.values())
    assert_allclose(load(spec).yields.signal_at(1), 20 * kept, rtol=0.005)


def controlled(*in_control, extra=(), count=100):
    channels = {
        "SR": [signal([5]), sample("top", [8], FREE), *extra],
        "CR": [sample("top", [80], FREE), *in_control],
    }
    return workspace(channels, {"CR": [count]})


def test_control_channels_give_a_floor():
    loaded = load(controlled(), control=["CR"])
    assert_allclose(loaded.yields.background, [90, 9], rtol=1e-4)
    assert_allclose(loaded.yields.true_background, [100, 10], rtol=1e-4)
    assert loaded.model.control_cells.tolist() == [True, False]
    record = json.loads(json.dumps(loaded.yields.frozen, allow_nan=False))
    assert record["parameters"]["k"]["error"] == pytest.approx(0.125, rel=1e-4)
    assert record["channels"]["SR"]["background"] == pytest.approx([9], rel=1e-4)

    apart = load(controlled(), control=["CR"], channels=["SR"], sigmas=2)
    assert_allclose(apart.yields.background, [8], rtol=1e-4)
    assert apart.model.control_cells.tolist() == [False, True]
    assert_allclose(load(controlled(count=0), control=["CR"]).yields.background, 0)


def test_the_control_error_includes_systematics():
    other = sample("other", [20], histosys("x", [14], [26]))
    model = load(controlled(other), control=["CR"], channels=["SR"]).yields
    assert_allclose(model.background, 8 * (80 - sqrt(100 + 36)) / 80, rtol=1e-4)


@pytest.mark.parametrize("unit", [1.0, 1e45])
def test_signal_in_control_channels_cannot_lift_the_model_above_the_truth(unit):
    # The truth is k = 1 and 4 units of signal, which add 20 events to the control channel.
    spec = controlled(signal([5 * unit]))
    spec["channels"][0]["samples"][0]["data"] = [5 * unit]
    model = load(spec, control=["CR"], channels=["SR"], nuisances="nominal").yields
    assert_allclose(model.background, [10], rtol=1e-4)
    assert_allclose(model.signal_at(4 / unit) + model.background, [4 * 5 + 8], rtol=1e-4)


def test_factors_that_the_control_channels_do_not_determine_stay_unknown():
    other = modifier("normfactor", "j")
    ledger = Ledger()
    absent = controlled(extra=[sample("w", [3], other)])
    model = load(absent, control=["CR"], channels=["SR"], ledger=ledger).yields
    assert_allclose([model.backgrounds["top"], model.backgrounds["w"]], [[9], [0]], rtol=1e-4)
    assert "do not determine j," in ledger.warnings[0]

    degenerate = controlled(sample("w", [20], other))
    assert_allclose(load(degenerate, control=["CR"], nuisances="nominal").yields.background, 0)


def test_a_shapefactor_is_measured_bin_by_bin():
    shape = modifier("shapefactor", "f")
    channels = {
        "CR": [sample("fakes", [50, 50], shape)],
        "SR": [signal([1, 1]), sample("fakes", [5, 5], shape)],
    }
    model = load(workspace(channels, {"CR": [100, 25]}), control="CR", channels="SR").yields
    assert_allclose(model.background, [9, 2], rtol=1e-4)
