"""What each kind of line does, against Combine's formulas."""

import numpy as np
import pytest
from card_texts import COUNTING, SHAPES, load_card, write_shapes, yields_at
from scipy.optimize import minimize
from scipy.special import xlogy

from deficithawk.nuisances.treatment import Treatment, assumed_yields
from deficithawk.profile.likelihood import ProfileLikelihood

SIGNAL, TT, QCD = np.array([[1, 2, 3], [30, 20, 10], [10, 5, 1]])
UP, DOWN = np.array([[30, 24, 18], [30, 18, 6]])
ABCD = """bin A B C D
observation 16 50 100 500
bin A A B C D
process sig bkg bkg bkg bkg
process 0 1 1 1 1
rate 3 1 1 1 1
b rateParam B bkg 50
c rateParam C bkg 100
d rateParam D bkg 500 [0, 1e4]
"""


def test_several_signals_and_dropped_columns(desk):
    text = COUNTING.replace("1   2    1", "1  -1    1").replace("3    8", "3    0")
    assert yields_at(load_card(desk, text).model, {"r": 2}) == pytest.approx([100, 10])


@pytest.mark.parametrize(("down", "up"), [(0.8, 1.1), (0.7, 1.05), (0.95, 1.3), (0.99, 1.1)])
def test_an_asymmetric_lnn_follows_combines_curve(desk, down, up):
    model, data = load_card(desk, COUNTING + f"x lnN - - - {down}/{up}", fix={"lumi": 0})
    t = np.linspace(-3, 3, 6001)
    x, high, low = np.clip(2 * t, -1, 1), np.log(up), -np.log(down)
    step = (15 * x - 10 * x**3 + 3 * x**5) / 8
    expected = 100 * np.exp(t * ((high + low) / 2 + (high - low) / 2 * step))
    found = [yields_at(model, {"x": value})[0] for value in t[::50]]
    # Combine's polynomial is in the exponent, and ours in the factor: a second-order difference.
    assert found == pytest.approx(expected[::50], rel=0.01 * max(high, low) ** 2)

    # The compiled fit has the same curve.
    best = t[np.argmin(expected - 110 * np.log(expected) + t**2 / 2)]
    likelihood = ProfileLikelihood(model.samples, np.ones(2, bool))
    fitted = likelihood.conditional(0, data.counts, model.samples.auxdata)
    assert fitted[model.samples.groups["x"]] == pytest.approx(best, abs=0.005)


def test_gmn_is_a_poisson_measurement_of_all_its_columns(desk):
    model, _ = load_card(desk, COUNTING + "side gmN 4 - 2 - 25\n0jet gmN 0 - - 2.5 -")
    assert model.background == pytest.approx([100, 8])
    assert yields_at(model, {"side": 6, "theta0jet": 2}) == pytest.approx([150, 3 + 12 + 5])
    assert model.samples.auxdata[model.samples.rates == 1].tolist() == [4, 0]


def test_lnu_counts_at_its_least_unless_it_is_measured_or_held(desk):
    def background(**block):
        model, _ = load_card(desk, COUNTING + "u lnU - 2 - 2\nv lnU - 0.8 - -", **block)
        assert "fix" in block or yields_at(model) == pytest.approx([100, 13])
        return assumed_yields(model, Treatment("nominal")).background[1]

    assert background() == pytest.approx(8 * 0.5 * 0.8 + 2)
    assert background(control=["CR"]) == pytest.approx(8 * 1.1 * 0.8 + 2, rel=1e-4)
    assert background(fix={"u": 1, "v": 0}) == pytest.approx(8 * 2 + 2)


def test_lnu_takes_the_least_signal(desk):
    assert load_card(desk, COUNTING + "u lnU 1.5 - - -").model.signal == pytest.approx([0, 2])
    assert desk.warned("low end")


@pytest.mark.parametrize("size", [1, 0.5, 2])
@pytest.mark.parametrize(("sigmas", "varied"), [(1, UP), (-1, DOWN)])
def test_shapes_at_one_sigma(desk, size, sigmas, varied):
    x, nominal, shape = size, TT / 60, varied / varied.sum()
    linear, logarithmic = nominal + x * (shape - nominal), nominal * (shape / nominal) ** x
    for kind, fractions in (("shape", linear), ("shapeN", logarithmic / logarithmic.sum())):
        model, _ = load_card(desk, SHAPES + f"jes {kind} - {size} -")
        expected = SIGNAL + QCD + 60 * (varied.sum() / 60) ** x * fractions
        assert yields_at(model, {"jes": sigmas}) == pytest.approx(expected)


def test_shape_or_rate(desk):
    model, data = load_card(desk, SHAPES + "jes shape? 1.1 1 0.5/1.2", mass=250.5)
    assert yields_at(model, {"jes": -1}) == pytest.approx(SIGNAL / 2 / 1.1 + DOWN + QCD / 2)
    assert data.counts.tolist() == [45, 24, 11]


def test_the_rate_wins_and_negative_bins_are_floored_except_with_mc_statistics(desk):
    write_shapes(desk.folder / "shapes.root", qcd=([10, 10, -4], 1))
    text = SHAPES.replace("60", "60.3")
    assert load_card(desk, text).model.background == pytest.approx(TT * 1.005 + [8, 8, 0])
    model, _ = load_card(desk, text + "SR autoMCStats -1")
    assert model.background == pytest.approx([40, 30, 10])


def variances(model, values):
    """Per bin, from the Gaussian and from the Poisson constraints of the Monte Carlo errors."""
    samples, found = model.samples, np.zeros((2, 3))
    centre = samples.inits.copy()
    for name, value in values.items():
        centre[samples.groups[name]] = value
    for k, rate in zip(samples.constrained, samples.rates, strict=True):
        if samples.name_of(k).startswith("prop_bin"):
            step = np.eye(len(centre))[k] * samples.uncertainties(samples.auxdata)
            change = samples.by_sample(centre + step) - samples.by_sample(centre)
            found[int(rate > 0)] += change.sum(axis=0) ** 2
    return found


@pytest.mark.parametrize("kind", ["shape", "shapeN"])
def test_a_bins_error_follows_the_factors_and_not_the_shapes(desk, kind):
    model, _ = load_card(desk, SHAPES + f"jes {kind} - 1 -\nk rateParam * qcd 1\nS* autoMCStats 0")
    gaussian, poisson = variances(model, {"r": 5, "k": 2, "jes": 1})
    errors = np.array([[0.1, 0.2, 0.6], [3, 4, 5], [4, 3, 2]]) * [[5], [1.2], [2]]
    assert gaussian == pytest.approx((errors**2).sum(axis=0), rel=0.05)
    assert not poisson.any()


def test_a_bin_below_the_threshold_has_an_error_for_each_process(desk):
    # The backgrounds have 64, 25 and 4 events. In the last bin, tt has 4 and the signal 25.
    gaussian, poisson = variances(load_card(desk, SHAPES + "SR autoMCStats 10").model, {})
    assert gaussian == pytest.approx([25.01, 25.04, 0.6**2 + 2**2])
    assert poisson == pytest.approx([0, 0, 10**2 / 4])


def test_patterns_constants_and_formulas_of_formulas(desk):
    lines = """k rateParam * t* 2
        f rateParam SR qcd TMath::Power(@0,2)*x[1] g,k
        g rateParam SR sig exp(@0)*MH/125*h/h a,MH,h
        a extArg 0.5 [const]
        h extArg 3"""
    model, _ = load_card(desk, COUNTING + lines)
    assert yields_at(model, {"k": 3}) == pytest.approx([300, 3 * np.e**0.5 + 24 + 6 * np.e])


@pytest.mark.parametrize(
    ("lines", "background", "constraint", "tolerance"),
    [
        ("(@0*@1/@2) b,c,d", lambda b, c, d: b * c / d, None, 1e-4),
        ("5*@0*(@1/@2)^2 b,c,d", lambda b, c, d: 5 * b * (c / d) ** 2, None, 1e-4),
        ("@0*@1*@2^-1 b,c,d\nd param 450 20", lambda b, c, d: b * c / d, (450, 20, 20), 1e-4),
        ("5000/@0 d\nd param 480 30", lambda b, c, d: 5000 / d, (480, 30, 30), 0.01),
        ("@0/50 d\nd param 480 -9/+30", lambda b, c, d: d / 50, (480, 9, 30), 0.01),
    ],
)
def test_a_formula_keeps_its_likelihood(desk, lines, background, constraint, tolerance):
    model, data = load_card(desk, ABCD + "a rateParam A bkg " + lines)

    def deviance(logarithms, r=None):
        *factors, fitted = np.exp(logarithms)
        means = np.array([3 * (r or fitted) + background(*factors), *factors])
        mean, below, above = constraint or (factors[2], 1, 1)
        pull = (factors[2] - mean) / (above if factors[2] > mean else below)
        return 2 * (means - data.counts + xlogy(data.counts, data.counts / means)).sum() + pull**2

    free, held = (minimize(deviance, np.log([50, 100, 500, 2]), (r,)).fun for r in (None, 5))
    likelihood = ProfileLikelihood(model.samples, np.ones(4, bool))
    root = likelihood.signed_root(5, data.counts, model.samples.auxdata)
    assert -root == pytest.approx(np.sqrt(held - free), rel=tolerance)


def test_a_held_parameter_may_stand_anywhere_in_a_formula(desk):
    model, _ = load_card(desk, ABCD + "a rateParam A bkg @0*@1/(100+@2) b,c,d", fix={"d": 400})
    assert yields_at(model) == pytest.approx([13, 50, 100, 400])


@pytest.mark.parametrize(("ratio", "kept"), [(1.0009, 1), (1.0011, 1.0011)])
def test_a_shape_line_leaves_out_a_tiny_change_of_the_integral(desk, ratio, kept):
    write_shapes(desk.folder / "shapes.root", tt_jesUp=(TT * ratio, 0), tt_jesDown=(TT, 0))
    model, _ = load_card(desk, SHAPES + "jes shape - 1 -")
    assert yields_at(model, {"jes": 1}) == pytest.approx(SIGNAL + QCD + kept * TT)


def test_a_param_ends_four_sigmas_from_its_mean(desk):
    samples = load_card(desk, COUNTING + "k rateParam * tt 1\nk param 2 0.25").model.samples
    assert samples.bounds[samples.groups["k"]].tolist() == [[1, 3]]


@pytest.mark.parametrize(("error", "is_poisson"), [(1.0005, True), (1.002, False)])
def test_a_yield_of_under_one_simulated_event_has_a_gaussian_error(desk, error, is_poisson):
    write_shapes(desk.folder / "shapes.root", qcd=([10, 5, 1], [4, 3, error]))
    _, poisson = variances(load_card(desk, SHAPES + "SR autoMCStats 10").model, {})
    assert poisson[2] == pytest.approx(10**2 / 4 + is_poisson)
