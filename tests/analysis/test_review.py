"""What a review asks for, beside pyhf's own fits and closed forms."""

import csv

import numpy as np
import pyhf
import pytest
from scipy import stats

import deficithawk as dh

FREE = {"name": "k", "type": "normfactor", "data": None}
SIGNAL = {"name": "mu", "type": "normfactor", "data": None}


def shape(low, high):
    return {"name": "shape", "type": "histosys", "data": {"lo_data": low, "hi_data": high}}


def channels():
    rate = {"name": "rate", "type": "normsys", "data": {"lo": 1 / 1.1, "hi": 1.1}}
    top = [FREE, shape([950, 800, 630], [1050, 800, 570])]
    control = [
        {"name": "top", "data": [1000, 800, 600], "modifiers": top},
        {"name": "other", "data": [100, 300, 100], "modifiers": [rate]},
    ]
    tested = [
        {
            "name": "top",
            "data": [50, 20, 10],
            "modifiers": [FREE, shape([45, 20, 12], [55, 20, 8])],
        },
        {"name": "signal", "data": [5, 10, 10], "modifiers": [SIGNAL]},
    ]
    return [{"name": "CR", "samples": control}, {"name": "SR", "samples": tested}]


CONTROL_COUNTS, TESTED_COUNTS = [1260, 1210, 740], [140, 60, 11]
MODEL = pyhf.Model({"channels": channels()}, poi_name="mu")
KEYS = {"regions": {"bin": "above"}, "control": ["CR"], "cl": 0.95, "cls": True, "toys": 2000}


@pytest.fixture(scope="module")
def result():
    return dh.upper_limit(CONTROL_COUNTS + TESTED_COUNTS, MODEL, with_pyhf=True, **KEYS)


@pytest.fixture(scope="module")
def minuit():
    """Minuit's fit of pyhf's likelihood of the control channel."""
    from iminuit import Minuit

    model = pyhf.Model({"channels": channels()[:1]}, poi_name=None)
    data = CONTROL_COUNTS + model.config.auxdata
    start, names = model.config.suggested_init(), model.config.par_names
    fit = Minuit(lambda x: -2 * model.logpdf(x, data)[0], np.array(start), name=names)
    fit.tol = 1e-4
    return fit.migrad().hesse()


def test_pulls_errors_and_correlations_are_those_of_pyhfs_likelihood(result, minuit):
    fit = result.control_fit
    values, errors = fit.factors | fit.pulls, fit.factor_errors | fit.pull_errors
    assert values == pytest.approx(minuit.values.to_dict(), abs=2e-3)
    assert errors == pytest.approx(minuit.errors.to_dict(), rel=0.03)
    correlation = minuit.covariance.correlation()
    for row in values:
        expected = {column: correlation[row, column] for column in values}
        assert fit.correlations[row] == pytest.approx(expected, abs=0.02)


def test_the_goodness_of_fit_is_that_of_the_saturated_model(result, minuit):
    saturated = stats.poisson.logpmf(CONTROL_COUNTS, CONTROL_COUNTS).sum() + 2 * stats.norm.logpdf(
        0
    )
    assert result.control_fit.degrees_of_freedom == 2
    expected = stats.chi2.sf(minuit.fval + 2 * saturated, 2)
    assert result.control_fit.p_value == pytest.approx(expected, rel=1e-3)


def test_yields_before_and_after_the_fit(result, minuit):
    control, tested = result.control_fit.yields
    assert (control.observed, tested.observed) == (CONTROL_COUNTS, TESTED_COUNTS)
    assert control.before.samples == {"top": 2400, "other": 500}
    assert tested.before.errors == pytest.approx([5, 0, 2])
    assert tested.before.total_error == pytest.approx(3)

    def predicted(values):
        named = dict(zip(minuit.parameters, values, strict=True), mu=0)
        return MODEL.expected_actualdata([named[name] for name in MODEL.config.par_names])

    best = np.array(minuit.values)
    slopes = np.array([predicted(best + 1e-5 * row) - predicted(best) for row in np.eye(3)]) / 1e-5
    covariance = slopes.T @ np.array(minuit.covariance) @ slopes
    assert control.after.bins + tested.after.bins == pytest.approx(predicted(best), rel=1e-3)
    errors = np.sqrt(np.diag(covariance))
    assert control.after.errors + tested.after.errors == pytest.approx(errors, rel=0.03)
    assert tested.after.total_error == pytest.approx(covariance[3:, 3:].sum() ** 0.5, rel=0.03)


def test_a_blind_result_has_only_the_control_counts():
    blind = dh.inspect(MODEL, data=CONTROL_COUNTS + TESTED_COUNTS, **KEYS)
    assert [row.observed for row in blind.control_fit.yields] == [CONTROL_COUNTS, None]


def test_the_excess_is_found_and_named(result):
    (excess,) = result.excesses
    assert (excess.description, excess.observed) == ("SR, 0 <= bin < 2", 200)
    assert excess.expected == pytest.approx(sum(result.control_fit.yields[1].after.bins[:2]))
    assert "Largest excess" in repr(result)


def test_an_excess_over_an_exact_background_has_the_poisson_significance():
    rng = np.random.default_rng(0)
    events = np.append(np.linspace(0, 1, 50), rng.uniform(0.6, 0.7, 40))
    flat = {"observables": {"x": {"range": [0, 1]}}, "signal": {"pdf": "1", "total": 1}}
    known = {"flat": {"pdf": "1", "total": 50}}
    found = dh.hypotest(5, events, backgrounds=known, regions="full", toys=100, **flat).excesses[0]
    assert (found.observed, found.expected) == pytest.approx((45, 5), rel=0.12)
    exact = stats.norm.isf(stats.poisson.sf(found.observed - 1, found.expected))
    assert found.significance == pytest.approx(exact, abs=0.15)


@pytest.mark.slow
def test_the_ordinary_band_is_pyhfs(result):
    data = CONTROL_COUNTS + TESTED_COUNTS + MODEL.config.auxdata
    for place, poi in enumerate(vars(result.pyhf_band).values()):
        _, expected = pyhf.infer.hypotest(poi, data, MODEL, return_expected_set=True)
        assert expected[place] == pytest.approx(0.05, rel=5e-3)


@pytest.mark.slow
def test_the_report_has_every_plot_and_table_and_the_result_loads_back(result, tmp_path):
    page = dh.write_report(result, tmp_path).read_text()
    assert {"pulls", "correlations", "ranking", "fitted_yields"} <= set(result.plot_kinds)
    assert {path.stem for path in tmp_path.glob("*.png")} == set(result.plot_kinds)
    for title in ("before and after the control fit", "Pulls in the", "Where the data exceed"):
        assert title in page
    assert dh.load_result(tmp_path / "result.json") == result


def test_a_scan_has_the_ordinary_limits_in_the_physical_unit():
    signals = [{"value": 1, "signal": [4, 2]}, {"value": 2, "signal": [1, 3]}]
    keys = {"backgrounds": {"b": [20, 30]}, "regions": "full", "toys": 200, "with_pyhf": True}
    scan = dh.scan([22, 28], scan={"signals": signals}, poi={"scale": 3}, workers=1, **keys)
    rows = csv.DictReader(dh.scan_csv(scan).splitlines())
    for item, point, row in zip(signals, scan.points, rows, strict=True):
        alone = dh.upper_limit([22, 28], signal=item["signal"], **keys)
        assert point.pyhf_limit == pytest.approx(3 * alone.pyhf_limit)
        assert float(row["pyhf_expected_median"]) == pytest.approx(3 * alone.pyhf_band.median)
    assert "pyhf, observed" in [line.get_label() for line in scan.plot().axes[0].lines]
    with pytest.raises(dh.InputError, match="rest on a fit to the data"):
        dh.scan([22, 28], scan={"signals": signals}, blind=True, **keys)


def test_events_outside_the_range_get_a_warning_only_if_nearly_all_are():
    keys = {"observables": {"x": {"range": [0, 1]}}, "regions": "full"}
    signals = {"signals": [{"signal": {"pdf": f"{k}"}} for k in (1, 2)]}
    cut = dh.scan(np.linspace(0.01, 5, 50) ** 1.1, scan=signals, workers=1, **keys)
    assert not cut.warnings and cut.outside == {"data": 40}
    part = keys | {"data": {"events": np.linspace(2, 5000, 50)}, "scan": signals}
    with pytest.warns(dh.DeficitHawkWarning, match="100% of its events lie outside"):
        lost = dh.scan(combine={"run": part}, workers=1)
    assert len(lost.warnings) == 1
    assert not any(point.warnings for point in lost.points)
