"""`resolution`, `efficiency` and `response`, against closed forms, quadrature and Monte Carlo."""

from itertools import pairwise
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import deficithawk as dh
from deficithawk.adapters.build import build_model
from deficithawk.adapters.ledger import Ledger

EDGES = np.linspace(1, 11, 21)
BINNED, UNBINNED = {"edges": EDGES}, {"range": [1, 11]}
both_ways = pytest.mark.parametrize("x", [BINNED, UNBINNED], ids=["binned", "unbinned"])


def model_of(signal, base=".", **observables):
    return build_model({"observables": observables, "signal": signal}, Path(base), Ledger())


def yields(signal, x=BINNED, edges=EDGES, base="."):
    """Between `edges`, as the model has them."""
    model = model_of(signal, base, x=x)
    return between(model.signal, model.space.axes[0].edges, edges)


def between(values, own, edges):
    """Summed from the top, which keeps a falling tail."""
    return -np.diff(np.interp(edges, own, np.append(np.cumsum(values[::-1])[::-1], 0)))


def by_quadrature(density, sigma, low, high, edges=EDGES):
    def in_bin(true, a, b):
        z = (np.array([a, b]) - true) / sigma(true)
        return density(true) * abs(np.diff(special.ndtr(-z if z[0] > 0 else z))[0])

    def points(a, b):
        near = [e + k * sigma(e) for e in (a, b) for k in (-8, -3, 0, 3, 8)] + [5]
        return sorted({p for p in near if low < p < high})

    return np.array(
        [
            integrate.quad(in_bin, low, high, (a, b), points=points(a, b), epsabs=0, limit=200)[0]
            for a, b in pairwise(edges)
        ]
    )


def smeared_exponential(edges, scale, sigma):
    return -np.diff(stats.exponnorm.sf(edges, scale / sigma, scale=sigma))


@both_ways
@pytest.mark.parametrize("sigma", [1e-6, 1e-3, 0.03, 0.3, 30])
def test_an_exponential_has_its_closed_form_for_any_sigma(x, sigma):
    source = {"pdf": "exp(-x)", "resolution": {"x": {"sigma": sigma, "true_range": [0, 40]}}}
    assert_allclose(yields(source, x), smeared_exponential(EDGES, 1, sigma), rtol=1e-4)


@both_ways
@pytest.mark.parametrize(("scale", "sigma"), [(0.1, 0.2), (0.01, 0.2), (0.02, 0.15), (0.05, 0.01)])
def test_the_far_tail_of_a_spectrum_below_threshold(x, scale, sigma):
    resolution = {"x": {"sigma": sigma, "true_range": [0, 12]}}
    source, edges = (
        {"pdf": f"exp(-x / {scale}) / {scale}", "resolution": resolution},
        [1, 1.05, 1.1],
    )
    x = {"edges": edges} if x is BINNED else x
    assert_allclose(yields(source, x, edges), smeared_exponential(edges, scale, sigma), rtol=2e-3)


@both_ways
def test_only_true_values_in_the_range_count_by_default(x):
    expected = by_quadrature(lambda t: np.exp(-3 * t), lambda t: 0.3, 1, 11)
    assert_allclose(
        yields({"pdf": "exp(-3 * x)", "resolution": {"x": 0.3}}, x), expected, rtol=1e-4
    )


@both_ways
@pytest.mark.parametrize(
    ("text", "sigma"),
    [
        ("0.3 * sqrt(x)", lambda t: 0.3 * np.sqrt(t)),
        (lambda x: 0.2 * x, lambda t: 0.2 * t),
        ("0.1 * abs(x - 5)", lambda t: 0.1 * abs(t - 5) + 1e-300),
        ("where(x < 5, 0.002, 1)", lambda t: 0.002 if t < 5 else 1),
    ],
)
def test_a_sigma_that_varies_jumps_or_goes_to_zero(x, text, sigma):
    source = {"pdf": "exp(-x)", "resolution": {"x": {"sigma": text, "true_range": [0, 20]}}}
    assert_allclose(yields(source, x), by_quadrature(lambda t: np.exp(-t), sigma, 0, 20), rtol=5e-4)


@both_ways
def test_no_sigma_changes_nothing(x):
    assert_allclose(
        yields({"pdf": "x", "resolution": {"x": 0}}, x), np.diff(EDGES**2) / 2, rtol=1e-7
    )


@pytest.mark.parametrize("line", [{"pdf": "gaus(x, 4.321, 1e-8)", "total": 1}, {"events": [4.321]}])
@pytest.mark.parametrize("sigma", [1e-5, 1e-3, 0.5])
@pytest.mark.parametrize("binned", [True, False])
def test_a_line_becomes_a_gaussian(line, sigma, binned):
    z = np.arange(-5, 5.1, 0.37)
    edges = 4.321 + sigma * z
    x = {"edges": edges} if binned else UNBINNED
    found = yields(line | {"resolution": {"x": sigma}}, x, edges)
    # Unbinned, it is flat within cells of up to a quarter of sigma.
    assert_allclose(np.cumsum(found), special.ndtr(z[1:]), atol=1e-5 if binned else 2e-3)


@both_ways
@pytest.mark.parametrize(
    "efficiency",
    [
        "clip((x - 1.2) / 3, 0, 1)",
        lambda x: np.clip((x - 1.2) / 3, 0, 1),
        {"x": [1.2, 4.2, 11], "y": [0, 1, 1]},
    ],
)
def test_efficiency_acts_at_the_measured_value_and_within_bins(x, efficiency):
    def expected(density):
        def kept(y):
            return density(y) * np.clip((y - 1.2) / 3, 0, 1)

        return [
            integrate.quad(kept, a, b, points=[1.2, 4.2], epsabs=0)[0] for a, b in pairwise(EDGES)
        ]

    source = {"pdf": "exp(-x)", "efficiency": efficiency}
    assert_allclose(yields(source, x), expected(stats.expon.pdf), rtol=1e-5)
    source["resolution"] = {"x": {"sigma": 0.4, "true_range": [0, 30]}}
    assert_allclose(yields(source, x), expected(stats.exponnorm(2.5, scale=0.4).pdf), rtol=1e-4)


def test_total_is_that_of_the_true_spectrum():
    assert yields({"pdf": "x", "total": 10, "efficiency": 0.5}).sum() == pytest.approx(5)
    found = yields({"pdf": "1", "total": 10, "resolution": {"x": 0.1}})
    assert found.sum() == pytest.approx(10 - 0.2 / np.sqrt(2 * np.pi))


@pytest.mark.slow
@pytest.mark.parametrize("t", [{"range": [0, 4]}, {"range": [0, 4], "bins": 4}])
@both_ways
def test_two_observables_against_monte_carlo(x, t):
    rng, count = np.random.default_rng(1), 1_000_000
    true_x = rng.exponential(1, count)
    true_t = 4 * rng.random(count) ** (1 / (1 + true_x))
    xs, ts = rng.normal(true_x, 0.2 * np.sqrt(true_x)), rng.normal(true_t, 0.3)
    kept = rng.random(count) < 1 - np.exp(-xs * ts)
    edges = [1, 1.5, 2, 4, 11], np.arange(5.0)
    expected = np.histogram2d(xs[kept], ts[kept], edges)[0]
    source = {
        "pdf": "exp(-x) * (1 + x) * (t / 4)**x / 4",
        "scale": count,
        "resolution": {"x": {"sigma": "0.2 * sqrt(x)", "true_range": [0, 15]}, "t": 0.3},
        "efficiency": "1 - exp(-x * t)",
    }
    model = model_of(source, x=x, t=t)
    found = model.signal.reshape(model.space.channels[0].shape)
    for k, axis in enumerate(model.space.axes):
        found = np.apply_along_axis(between, k, found, axis.edges, edges[k])
    assert stats.chi2.sf(((found - expected) ** 2 / found).sum(), found.size) > 0.01


@pytest.mark.parametrize("t", [{"range": [0, 1]}, {"range": [0, 1], "bins": 3}])
def test_a_second_observable_leaves_a_line_and_a_threshold_resolved(t):
    def marginal(pdf, edges):
        resolution = {"x": {"sigma": 0.01, "true_range": [0.9, 11]}}
        model = model_of({"pdf": pdf, "total": 1, "resolution": resolution}, x=UNBINNED, t=t)
        own = model.space.axes[0].edges
        return between(model.signal.reshape(len(own) - 1, -1).sum(axis=1), own, edges)

    z = np.arange(-4, 4, 0.37)
    found = np.cumsum(marginal("gaus(x, 4.321, 1e-6)", 4.321 + 0.01 * z))
    assert_allclose(found, special.ndtr(z[1:]), atol=2e-3)
    edges = np.array([1, 1.003, 1.01, 1.02])
    expected = smeared_exponential(edges - 0.9, 0.005, 0.01)
    assert_allclose(marginal("exp(-(x - 1) / 0.005)", edges), expected, rtol=0.01)


def test_every_form_of_source_is_smeared_alike():
    steps = np.exp(-EDGES[:-1] / 3)
    expected = sum(
        by_quadrature(lambda t, h=height: 2 * h, lambda t: 0.2 * t**0.5, a, b)
        for height, (a, b) in zip(steps[:3], pairwise(EDGES), strict=False)
    )
    steps[3:] = 0
    events = 1 + (np.arange(3000) + 0.5) / 2000
    for source in (
        {"values": steps},
        {
            "histogram": hist.Hist.new.Reg(3, 1, 2.5)
            .Double()
            .fill(EDGES[:3] + 0.1, weight=steps[:3])
        },
        {"sum": [{"values": steps / 2}, {"values": steps, "scale": 0.5}]},
        {"events": events, "weight": np.repeat(steps[:3], 1000) / 1000},
        {"spectrum": {"x": np.repeat(EDGES[:4], 2)[1:-1], "y": np.repeat(2 * steps[:3], 2)}},
    ):
        assert_allclose(
            yields(source | {"resolution": {"x": "0.2 * sqrt(x)"}}), expected, atol=2e-4
        )


def test_simulated_events_keep_their_errors_and_negative_weights():
    source = {"events": [3, 3.2, 3.4], "weight": np.array([3, -1, 2]), "resolution": {"x": 0.4}}
    model = model_of(source | {"efficiency": 0.5}, x={"edges": [1, 3, 5]})
    chances = np.diff(special.ndtr((np.array([1, 3, 5]) - np.array([[3], [3.2], [3.4]])) / 0.4))
    assert_allclose(model.signal, np.array([3, -1, 2]) @ chances / 2, rtol=1e-5)
    assert_allclose(model.variances[0], np.array([9, 1, 4]) @ chances / 4, rtol=1e-5)


def test_events_that_a_small_sigma_leaves_noisy_go_into_blocks():
    events = np.random.default_rng(0).uniform(1, 11, 2000)
    found = yields(
        {"events": events, "resolution": {"x": 1e-3}}, UNBINNED, np.linspace(1, 11, 1001)
    )
    assert found.max() < 1.6 * 2 and found.sum() == pytest.approx(2000, abs=1)


def test_smoothly_smeared_events_fluctuate_in_bins_that_hold_many():
    events = np.random.default_rng(0).uniform(1, 11, 2000)
    (template,) = model_of({"events": events, "resolution": {"x": 0.5}}, x=UNBINNED).templates
    assert np.median(np.bincount(template.bins, template.variances)) > 40


MATRIX = np.array([[0.5, 0.1, 0.0], [0.2, 0.3, 0.4]])
TRUE_EDGES, MEASURED = [0, 10, 30], [1, 2, 4, 11]
FOLDED = np.array([50, 400]) @ MATRIX


@pytest.mark.parametrize("x", [{"edges": MEASURED}, UNBINNED])
def test_a_response_from_an_array_a_table_or_a_histogram(x, tmp_path):
    (tmp_path / "r.csv").write_text("lo,hi,b0,b1,b2\n0,10,0.5,0.1,0\n10,30,0.2,0.3,0.4\n")
    with uproot.recreate(tmp_path / "r.root") as file:
        file["r"] = MATRIX.T, np.array(MEASURED, float), np.array(TRUE_EDGES, float)
    listed = {"matrix": MATRIX, "true_edges": TRUE_EDGES, "measured_edges": MEASURED}
    table = {"path": "r.csv", "columns": "b*", "true_edges": {"low": "lo", "high": "hi"}}
    for response in (
        listed,
        table | ({"measured_edges": MEASURED} if x is UNBINNED else {}),
        {"path": "r.root", "histogram": "r", "true_axis": 1},
    ):
        source = {"pdf": "recoil", "response": response | {"observable": "recoil"}}
        assert_allclose(yields(source, x, MEASURED, tmp_path), FOLDED)
    for true in ({"values": [50, 400]}, {"events": [5, 20], "weight": np.array([50, 400])}):
        assert_allclose(yields(true | {"response": listed}, x, MEASURED), FOLDED)
    source = {"pdf": "x", "response": listed | {"true_range": [20, 99]}, "efficiency": "x / 11"}
    assert_allclose(yields(source, x, MEASURED), 250 * MATRIX[1] * [1.5, 3, 7.5] / 11, rtol=1e-6)


def test_a_response_into_two_observables():
    response = {
        "observable": "e",
        "true_edges": [0, 1, 2],
        "matrix": np.arange(12).reshape(2, 2, 3) / 99,
    }
    model = model_of(
        {"values": [99, 198], "response": response}, a={"edges": [0, 1, 2]}, b={"edges": MEASURED}
    )
    assert_allclose(model.signal, np.arange(6) + 2 * np.arange(6, 12))


RESOLUTION = {"x": {"sigma": 0.3, "true_range": [0, 20]}}
RESPONSE = {"matrix": MATRIX, "true_edges": TRUE_EDGES}


@pytest.mark.parametrize(
    ("central", "change", "whole"),
    [
        (
            {"resolution": RESOLUTION},
            {"resolution": {"x": 0.5}},
            {"resolution": {"x": {"sigma": 0.5, "true_range": [0, 20]}}},
        ),
        ({"efficiency": "x / 11"}, {"efficiency": "x / 12"}, {}),
        (
            {"response": RESPONSE},
            {"response": {"matrix": MATRIX / 2}},
            {"response": RESPONSE | {"matrix": MATRIX / 2}},
        ),
        ({"resolution": RESOLUTION}, {"values": [1, 2, 3]}, {"pdf": None}),
    ],
)
def test_a_variation_inherits_what_it_does_not_change(central, change, whole):
    central, x = {"pdf": "exp(-x / 5)", **central}, {"edges": MEASURED}
    samples = model_of(central | {"uncertainties": {"u": {"up": change, "down": 0.9}}}, x=x).samples
    varied = {key: value for key, value in (central | change | whole).items() if value is not None}
    assert_allclose(samples.by_sample(np.ones(2))[0], yields(varied, x, MEASURED))


@pytest.mark.slow
def test_a_background_that_lacks_events_from_outside_gives_a_limit_but_no_discovery():
    def analysis(pdf, resolution):
        known = {"known": {"pdf": pdf, "resolution": resolution}}
        keys = {"observables": {"x": {"edges": [1, 11]}}, "signal": [1], "regions": "full"}
        return dh.Analysis(
            keys | {"backgrounds": known, "data": [10], "discovery": {"core": "full"}}
        )

    lacking, complete = (analysis("1", own) for own in ({"x": 0.3}, RESOLUTION))
    assert lacking.upper_limit().upper_limit > complete.upper_limit().upper_limit
    for refused in (lacking, dh.Analysis({"combine": {"a": lacking}})):
        with pytest.raises(dh.InputError, match=r"backgrounds.known: .* fake a discovery"):
            refused.discover()
    assert not complete.discover().discovery
    assert not analysis("10 * gaus(x, 5, 0.4)", {"x": 0.3}).discover().discovery


def test_the_parameter_of_a_scan_reaches_the_detector():
    def signal(width):
        return {
            "pdf": "exp(-x)",
            "resolution": {"x": {"sigma": f"{width}"}},
            "efficiency": f"{width} / 2",
        }

    keys = {"observables": {"x": {"edges": [1, 11]}}, "data": [0], "regions": "full"}
    scan = {"parameter": {"name": "width"}, "values": [0.5, 1]}
    found = dh.upper_limit(None, keys, signal=signal("width"), scan=scan, patch=1)
    assert found.upper_limit == dh.upper_limit(None, keys, signal=signal(1)).upper_limit


def test_a_slow_function_is_evaluated_only_at_the_points_of_a_spectrum():
    calls = []
    source = {"spectrum": {"x": [0, 20], "y": lambda x: calls.append(len(x)) or x}}
    assert_allclose(yields(source), np.diff(EDGES**2) / 2)
    assert calls == [2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"resolution": 0.1}, "resolution: must be a mapping"),
        ({"resolution": {"y": 0.1}}, "'y' is no observable"),
        ({"resolution": {"x": "x - 5"}}, "sigma is -4 at x = 1"),
        (
            {"resolution": {"x": {"sigma": "sqrt(x)", "true_range": [-1, 5]}}},
            "sigma is nan at x = -",
        ),
        (
            {"resolution": {"x": {"sigma": 1, "true_range": [5, 0]}}},
            "true_range: the values must increase",
        ),
        ({"resolution": {"x": {"true_range": [0, 5]}}}, "'sigma' is missing"),
        ({"efficiency": 80}, "it is 80. Give a fraction"),
        ({"efficiency": "1 - x"}, "efficiency: it is -"),
        ({"efficiency": "sqrt(5 - x) / 3"}, "efficiency: the density is nan"),
        ({"efficiency": {"x": [1, 5], "y": [0, 1]}}, "curve runs from 1 to 5"),
        ({"efficiency": {"x": [1, 11]}}, "give `x` and `y`"),
        ({"response": {"true_edges": TRUE_EDGES}}, "give one of `matrix`"),
        ({"response": {"matrix": MATRIX}}, "add `true_edges`"),
        ({"response": RESPONSE | {"matrix": MATRIX.T}}, r"its shape is \(3, 2\)"),
        ({"response": RESPONSE | {"matrix": MATRIX[:, :2]}}, "2 number.s. for 3 bin"),
        ({"response": RESPONSE | {"matrix": 100 * MATRIX}}, "0 to 10 sums to 60"),
        ({"response": RESPONSE | {"matrix": -MATRIX}}, "least entry is -0.5"),
        ({"response": RESPONSE | {"true_range": [40, 50]}}, "none of the true bins"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(dh.InputError, match=message):
        dh.Analysis(
            {"observables": {"x": {"edges": MEASURED}}, "signal": {"pdf": "1"} | keys}
        ).inspect()


def test_the_data_takes_no_detector():
    with pytest.raises(dh.InputError, match="`efficiency` belongs on the signal"):
        dh.upper_limit({"values": [1], "efficiency": 0.5}, signal=[1], regions="full")
