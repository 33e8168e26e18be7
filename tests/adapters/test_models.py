import math

import hist
import numpy as np
import pytest
import uproot
from scipy import stats

import deficithawk as dh
from deficithawk.adapters.build import read_axes, read_yields
from deficithawk.adapters.densities.density import read_function
from deficithawk.adapters.densities.fine_grid import fine_axes
from deficithawk.errors import InputError
from deficithawk.model.space import Axis, Channel, Space
from deficithawk.model.split import Split

UNIT = {"range": [0, 1]}
TWO_BINS = {"x": {"edges": [0, 1, 2]}}

# Densities on [0, 1] with their antiderivatives.
DENSITIES = [
    ("2*x", lambda x: x**2),
    ("x < 0.3", lambda x: np.minimum(x, 0.3)),
    ("x*x < 0.3", lambda x: np.minimum(x, 0.3**0.5)),
    ("exp(-1000*x)", lambda x: -np.exp(-1000 * x) / 1000),
    ("x^-0.5", lambda x: 2 * x**0.5),
    ("(1-x)^-0.5", lambda x: -2 * (1 - x) ** 0.5),
    ("1 + 1e-7 / ((x - 0.377)^2 + 1e-14)", lambda x: x + np.arctan((x - 0.377) / 1e-7)),
    (np.cos, np.sin),
    (math.exp, np.exp),
]


@pytest.mark.parametrize("bins", [{}, {"bins": 7}])
@pytest.mark.parametrize(("pdf", "antiderivative"), DENSITIES)
def test_densities_are_integrated_accurately(desk, pdf, antiderivative, bins):
    model = desk.model({"x": UNIT | bins}, {"pdf": pdf})
    edges = model.space.axes[0].edges
    exact = antiderivative(edges) - antiderivative(0)
    np.testing.assert_allclose(np.cumsum(model.signal), exact[1:], rtol=0, atol=1e-7 * exact[-1])
    assert np.all(np.diff(edges) > 100 * np.spacing(edges[1:]))
    if not bins:
        assert model.signal.max() <= 1.61e-3 * exact[-1]
        # How far the flat density strays within a cell.
        middles = antiderivative((edges[:-1] + edges[1:]) / 2) - antiderivative(0)
        np.testing.assert_allclose(
            middles, exact[:-1] + model.signal / 2, atol=1.1e-6 * exact[-1], rtol=0
        )


@pytest.mark.parametrize("bins", [{}, {"bins": 7}])
def test_a_line_that_no_number_points_to_is_found(desk, rng, bins):
    for centre in rng.random(10):
        line = stats.norm(centre, 3e-6)
        model = desk.model({"x": UNIT | bins}, {"pdf": lambda x, line=line: 2 * x + line.pdf(x)})
        assert model.signal.sum() == pytest.approx(2, rel=1e-7)


@pytest.mark.parametrize("slope", [1e-5, 1e-3, 0.03])
def test_a_cut_in_the_far_tail_keeps_its_signal(desk, slope):
    model = desk.model({"x": UNIT}, {"pdf": f"exp(-x / {slope}) / {slope}"})
    above = np.cumsum(model.signal[::-1])[::-1]
    cuts = np.linspace(0, -np.log(1e-6), 500)
    found = np.interp(cuts * slope, model.space.axes[0].edges[:-1], above)
    np.testing.assert_allclose(found, np.exp(-cuts), rtol=1e-3)


def test_a_density_that_is_nowhere_flat_gets_the_even_grid(desk):
    model = desk.model({"x": UNIT}, {"pdf": "sin(3000 * x)^2"})
    assert model.space.size < 100_000
    assert model.signal.sum() == pytest.approx(0.5 - np.sin(6000) / 12_000)


def test_a_condition_is_judged_in_fine_cells():
    keys = {"observables": {"x": UNIT}, "signal": {"pdf": 1}, "regions": {"where": "x * x < 0.3"}}
    region = dh.upper_limit([0.3**0.5 - 4e-5, 0.3**0.5 + 4e-5], **keys).region
    assert region.observed == 1
    assert region.signal_fraction == pytest.approx(0.3**0.5, abs=4e-5)


@pytest.mark.parametrize("step", [2e-4, 3e-3, 0.13])
def test_the_grid_follows_the_steps_of_a_rounded_observable(desk, step):
    """Stored values below the range are lost, and none lies beyond the signal's end."""
    x = {"range": [0.1 * step, 1], "step": step, "rounding": "down"}
    model = desk.model({"x": x}, {"pdf": "exp(-5 * x) * (x * x < 0.3)"})
    ends = np.arange(1, 0.3**0.5 / step + 1) * step
    found = np.interp(ends, model.space.axes[0].edges, np.append(0, np.cumsum(model.signal)))
    exact = (np.exp(-5 * step) - np.exp(-5 * np.minimum(ends, 0.3**0.5))) / 5
    np.testing.assert_allclose(found, exact, rtol=0, atol=2e-6 * exact[-1])


def test_the_grid_follows_backgrounds_too(desk):
    model = desk.model({"x": UNIT}, {"pdf": 1}, peak={"pdf": "gaus(x, 0.7, 1e-5)", "total": 5})
    assert model.background.sum() == pytest.approx(5)
    assert model.background.max() <= 5.05e-4


def test_a_narrow_range_far_from_zero_still_gets_a_grid(desk):
    model = desk.model({"t": {"range": [1.7e9, 1.7e9 + 1]}}, {"pdf": "t - 1.7e9"})
    assert model.space.size > 1000
    assert model.signal.sum() == pytest.approx(0.5)


@pytest.mark.parametrize("y", [{}, {"bins": 50}])
def test_product_grids(desk, y):
    model = desk.model({"x": {"range": [0, 2]}, "y": UNIT | y}, {"pdf": "x * y^2"}, b={"pdf": "y"})
    xs, ys = (axis.edges for axis in model.space.axes)
    assert 100_000 < model.space.size <= 260_000
    exact = np.outer(np.diff(xs**2) / 2, np.diff(ys**3) / 3)
    np.testing.assert_allclose(model.signal, exact.ravel(), rtol=1e-8)
    np.testing.assert_allclose(model.background, np.outer(np.diff(xs), np.diff(ys**2) / 2).ravel())


def test_a_peak_in_a_thin_band_of_another_observable_gets_fine_cells(desk, rng):
    for centre in rng.uniform(0.1, 0.9, 3):
        pdf = f"gaus(x, sqrt(0.3), 0.002) * (abs(y - {centre}) < 0.01)"
        axes = read_axes({"x": UNIT, "y": UNIT}, "observables", desk.folder, desk.ledger)
        density = read_function(pdf, ["x", "y"], "signal")
        edges = fine_axes(axes, [density], desk.ledger)[0].edges
        assert np.diff(stats.norm(0.3**0.5, 0.002).cdf(edges)).max() < 0.01


def test_many_bins_leave_an_unbinned_observable_a_few_cells_and_a_warning(desk):
    model = desk.model({"x": UNIT, "y": UNIT | {"bins": 110_000}}, {"pdf": "x"})
    edges = model.space.axes[0].edges
    below = np.append(0, np.cumsum(model.signal.reshape(len(edges) - 1, -1).sum(axis=1)))
    x = np.linspace(0, 1, 50)
    np.testing.assert_allclose(np.interp(x, edges, below), x**2 / 2, atol=0.015)
    assert desk.warned("room for only about 3 cells")


def test_steps_at_the_numbers_of_an_expression_are_edges(desk):
    places = (np.arange(20) + 0.37) / 21
    pdf = " + ".join(f"(x > {place})" for place in places)
    assert set(places) <= set(desk.model({"x": UNIT}, {"pdf": pdf}).space.axes[0].edges)


@pytest.mark.parametrize(("off", "is_whole"), [(5e-7, True), (1e-4, False)])
def test_counts_are_whole_but_for_rounding(desk, off, is_whole):
    counts = desk.data({"x": UNIT | {"bins": 2}}, [3 + off, 2 - off])
    assert (counts.tolist() == [3, 2]) == is_whole != desk.warned("non-integer")


def test_a_step_across_the_axes(desk):
    model = desk.model(dict.fromkeys("xy", UNIT | {"bins": 2}), {"pdf": "x + y < 1"})
    np.testing.assert_allclose(model.signal, [0.25, 0.125, 0.125, 0], atol=2e-5)


def test_spectrum_is_linear_and_zero_outside(desk):
    desk.write("s.csv", "e,rate\n3,0\n2,2\n1,2\n")
    tabulated = {"path": "s.csv", "spectrum": {"x": "e", "y": "rate"}}
    binned = desk.model({"x": {"edges": [0, 1.5, 2.5, 9]}}, tabulated)
    np.testing.assert_allclose(binned.signal, [1, 1.75, 0.25])
    model = desk.model({"x": {"range": [0, 9]}}, {"spectrum": {"x": [1, 2, 3], "y": [2, 2, 0]}})
    assert {1, 2, 3} <= set(model.space.axes[0].edges)
    assert model.signal.sum() == pytest.approx(3, rel=1e-12)


@pytest.fixture
def filled(rng):
    x, y, w = rng.uniform(-0.1, 1.1, (3, 2000))
    histogram = hist.Hist.new.Reg(10, 0, 1, name="x").Reg(4, 0, 1, name="y").Weight()
    return histogram.fill(x, y, weight=w + 1), x, y, w + 1


@pytest.mark.parametrize("stored", [False, True])
def test_histograms_are_rebinned_with_their_flow(desk, filled, stored):
    histogram, x, y, w = filled
    with uproot.recreate(desk.folder / "a.root") as file:
        file["dir/h"] = histogram
    edges = [0.1, 0.3, 1], [0, 0.5, 1]
    source = {"path": "a.root", "histogram": "dir/h"} if stored else histogram
    model = desk.model({"x": {"edges": edges[0]}, "y": {"edges": edges[1]}}, source)
    for found, weights in ((model.signal, w), (model.signal_variance, w**2)):
        np.testing.assert_allclose(found, np.histogram2d(x, y, edges, weights=weights)[0].ravel())
    assert desk.ledger.outside["signal"] == pytest.approx(w.sum() - model.signal.sum())


def test_histogram_axes_are_matched_by_name(desk, filled):
    model = desk.model({"y": UNIT | {"bins": 4}, "x": UNIT | {"bins": 10}}, filled[0])
    np.testing.assert_allclose(model.signal, filled[0].values().T.ravel())


def test_observables_may_be_implied(desk, filled):
    assert desk.model(None, filled[0]).space.observables == ["x", "y"]
    assert desk.model(None, np.array([1, 2])).space.axes[0].edges.tolist() == [0, 1, 2]


def test_a_histogram_is_flat_within_its_bins_when_unbinned(desk):
    histogram = hist.Hist.new.Var([0, 0.3, 2]).Double().fill([0.1] * 3 + [1] * 17)
    model = desk.model({"x": UNIT}, histogram)
    np.testing.assert_allclose(model.signal, 10 * np.diff(model.space.axes[0].edges))
    assert desk.ledger.outside["signal"] == pytest.approx(10)


def test_a_split_histogram_does_not_depend_on_the_binning(desk, rng):
    histogram = hist.Hist.new.Reg(4, 0, 1).Double().fill(rng.random(400))
    fine, coarse, rest = (
        desk.data({"x": UNIT | {"bins": bins}}, histogram, Split(0.25, 1, aside))
        for bins, aside in ((4, True), (2, True), (4, False))
    )
    assert coarse.tolist() == fine.reshape(2, 2).sum(axis=1).tolist()
    assert (fine + rest).tolist() == histogram.values().tolist()


def test_asimov_and_rescaled_data_warn(desk):
    np.testing.assert_allclose(desk.data(TWO_BINS, {"pdf": "x"}), [0.5, 1.5])
    assert desk.warned("Asimov")
    assert desk.data(TWO_BINS, {"values": [1, 2], "scale": 2}).tolist() == [2, 4]
    assert desk.warned("not a valid limit")


def test_negative_or_weighted_data_is_refused(desk):
    with pytest.raises(InputError, match=r"bin 1 \(1 <= x < 2\) is -2"):
        desk.data(TWO_BINS, [1, -2])
    with pytest.raises(InputError, match="weighted"):
        desk.data(TWO_BINS, hist.Hist.new.Reg(2, 0, 2).Weight().fill([0.5], weight=2))


def test_sources_on_several_channels(desk):
    mass = Axis("m", np.array([0.0, 2.0, 6.0]))
    space = Space((Channel("SR", (mass,)), Channel("VR", (Axis("bin", np.arange(4.0)),))))

    def read(source):
        return read_yields(source, "unknown.a", space, {}, desk.folder, desk.ledger)

    assert read({"values": [1, 2, 3, 4, 5]}).tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(read({"pdf": "bin + 10 * channel"}), [0, 4, 10, 11, 12])
    with pytest.raises(InputError, match="channel 'VR' has no observable 'm'"):
        read({"pdf": "m"})


@pytest.mark.parametrize(
    ("observables", "signal", "cause"),
    [
        (TWO_BINS, None, "no signal"),
        (TWO_BINS, [0, 0], "no signal"),
        (TWO_BINS, [1, -1], "bin 1 (1 <= x < 2) is -1"),
        (TWO_BINS, [1, math.nan], "is nan"),
        (TWO_BINS, [1, 2, 3], "3 number(s) for 2 bin(s)"),
        (TWO_BINS, {"values": [1, "a"]}, "only numbers"),
        (TWO_BINS, {"pdf": "1", "scale": 2, "total": 1}, "Keep one"),
        (TWO_BINS, {"pdf": "x - 1"}, "not negative"),
        (TWO_BINS, {"pdf": "sqrt(x - 1)"}, "is nan"),
        (TWO_BINS, {"pdf": "1 / (2 - x)"}, "does not converge"),
        (TWO_BINS, {"pdf": "y"}, "no observable"),
        (TWO_BINS, {"pdf": lambda x, y: x}, "one array for each of x"),
        (TWO_BINS, {"spectrum": {"x": [0, 2, 1], "y": [1, 1, 1]}}, "Sort"),
        (TWO_BINS, hist.Hist.new.Reg(3, 0, 2).Double(), "nearest are 0.6666666667 and 1.33"),
        (TWO_BINS, hist.Hist.new.Reg(2, 0, 2).Mean(), "profile"),
        ({"x": UNIT}, {"values": [1]}, "unbinned"),
        ({"x": {"edges": [0, 2, 1]}}, [1, 1], "1 follows 2"),
        ({"x": {"bins": 2}}, [1, 1], "`bins` with `range`"),
        ({"x": UNIT | {"bins": 2, "log": True}}, [1, 1], "above 0"),
        ({"x": UNIT | {"bins": 10**12}}, {"pdf": "1"}, "past the limit"),
        (dict.fromkeys("xyz", UNIT | {"bins": 10**4}), {"pdf": "1"}, "past the limit"),
        (None, {"pdf": "1"}, "no observables"),
    ],
)
def test_refusals(desk, observables, signal, cause):
    with pytest.raises(InputError) as caught:
        desk.model(observables, signal)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("parts", "bins", "cause"),
    [(3, 600_000, "first 2 parts, number of bins"), (300, 3_000, "bins times samples")],
)
def test_a_combination_past_the_size_limits(parts, bins, cause):
    part = {"observables": {"x": {"bins": bins, "range": [0, 1]}}, "signal": np.ones(bins)}
    with pytest.raises(InputError, match=cause):
        dh.inspect(combine={f"run{k}": part for k in range(parts)}, regions="full")
