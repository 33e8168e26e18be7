"""The global significance of a scan, against exact results and plain toys."""

import csv
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scan_significance import global_significance
from scipy import special, stats
from workspace_specs import modifier, sample, signal, workspace

import deficithawk as dh

PROFILE = {"core": "full", "method": "profile"}
LINE = {"pdf": "exp(-0.5 * ((x - m) / 0.4) ** 2)", "total": 1}


def any_of(*chances):
    """The significance of the chance that any of some independent things happens."""
    return stats.norm.isf(-np.expm1(np.log1p(-np.array(chances)).sum()))


def over(values, **keys):
    scan = {"parameter": {"name": "m"}, "values": list(values)}
    return {"regions": "full", "discovery": PROFILE, "scan": scan} | keys


def bins(counts, backgrounds, counting=False):
    """A signal in each bin. A counting core is a window that follows the signal."""
    size = len(counts)
    core = {"core": {"where": "abs(x - m) < 0.4"}} if counting else PROFILE
    return over(
        np.arange(size) + 0.5,
        observables={"x": {"bins": size, "range": [0, size]}},
        data=counts,
        signal={"pdf": "abs(x - m) < 0.5", "total": 1},
        backgrounds={"known": backgrounds},
        discovery=core,
    )


def patched(spec, signals, **keys):
    """A scan that replaces the first sample of the first channel."""
    patches = (
        [{"op": "replace", "path": "/channels/0/samples/0/data", "value": list(map(float, own))}]
        for own in signals
    )
    scan = {"signals": [{"patch": patch} for patch in patches]}
    return {
        "workspace": {"path": spec},
        "regions": "full",
        "discovery": PROFILE,
        "scan": scan,
    } | keys


def agrees(found, truth, error=0.0):
    assert found.error < 0.03
    assert found.value == pytest.approx(truth, abs=3.5 * np.hypot(found.error, error))


@pytest.mark.parametrize(
    ("count", "mean", "counting"),
    [(17, 10, True), (32, 10, False), (3, 0.01, False), (10_400, 1e4, True)],
)
def test_independent_bins(count, mean, counting):
    counts = [round(mean)] * 6
    counts[5] = count
    found = global_significance(bins(counts, [mean] * 6, counting))
    agrees(found, any_of(*[stats.poisson.sf(count - 1, mean)] * 6))
    assert found.at == "m = 5.5"


def test_counting_windows_are_ranked_by_their_exact_significance():
    means, local = np.array([0.2, 3, 40, 500]), stats.poisson.sf(13, 3)
    tails = stats.poisson.sf(np.arange(1000)[:, None], means)
    rarer = np.where(tails <= local * (1 + 1e-9), tails, 0).max(axis=0)
    agrees(global_significance(bins([0, 14, 40, 500], means.tolist(), True)), any_of(*rarer))


def test_repeating_a_signal_adds_no_chance():
    keys = bins([30, 10], [10, 10])
    keys["scan"]["values"] = [*np.linspace(0.5, 0.501, 6), 1.5]
    keys["signal"] = {"pdf": "abs(x - floor(m) - 0.5) < 0.5", "total": 1}
    agrees(global_significance(keys), any_of(*[stats.poisson.sf(29, 10)] * 2))


def line_roots(events, masses, density):
    """The highest t for each row of events, which NaN pads, over a known flat background."""
    highest = np.zeros(len(events))
    for mass in masses:
        ratios, size = (
            np.nan_to_num(stats.norm.pdf(events, mass, 0.4)) / density,
            np.zeros(len(events)),
        )
        for _ in range(10):
            terms = ratios / (1 + size[:, None] * ratios)
            size = np.maximum(size + (terms.sum(axis=1) - 1) / ((terms**2).sum(axis=1) + 1e-9), 0)
        highest = np.maximum(highest, np.log1p(size[:, None] * ratios).sum(axis=1) - size)
    return np.sqrt(2 * highest)


def from_plain_toys(beyond):
    value = stats.norm.isf(beyond.mean())
    return value, beyond.std() / np.sqrt(len(beyond)) / stats.norm.pdf(value)


@pytest.mark.slow
def test_an_unbinned_sliding_line_against_plain_toys():
    rng, masses = np.random.default_rng(3), np.arange(2, 8.1, 0.5)
    events = np.append(rng.uniform(0, 10, 15), rng.normal(4, 0.4, 6))
    keys = over(masses, observables={"x": {"range": [0, 10]}}, data={"events": {"x": events}})
    keys |= {"signal": LINE, "backgrounds": {"flat": {"pdf": "1", "total": 15}}}
    toys = rng.uniform(0, 10, (8_000, 36))
    toys[np.arange(36) >= rng.poisson(15, (len(toys), 1))] = np.nan
    beyond = line_roots(toys, masses, 1.5) >= line_roots(events[None], masses, 1.5)
    agrees(global_significance(keys), *from_plain_toys(beyond))


def on_off_roots(on, off, ratio):
    """Li and Ma's t, where `off` expects `ratio` times the background of `on`."""
    mean = (on + off) / (1 + ratio)
    return np.sqrt(2 * (special.kl_div(on, mean) + special.kl_div(off, ratio * mean))) * (on > mean)


def test_a_free_background_with_a_control_channel():
    free = {"name": "k", "type": "normfactor", "data": None}
    channels = {
        "SR": [signal([1] * 5), sample("b", [5] * 5, free)],
        "CR": [sample("b", [15], free)],
    }
    counts = np.array([9, 21, 12, 8, 10, 30])
    spec = workspace(channels, {"SR": counts[:5].tolist(), "CR": [30]})

    def highest(rows):
        on = rows[:, :5]
        return on_off_roots(on, rows.sum(axis=1, keepdims=True) - on, 7).max(axis=1)

    toys = np.random.default_rng(0).poisson(np.array([1] * 5 + [3]) * 90 / 8, (100_000, 6))
    keys = patched(spec, np.eye(5))
    keys["workspace"] |= {"control": ["CR"]}
    beyond = highest(toys) >= highest(counts[None]) - 1e-6
    agrees(global_significance(keys), *from_plain_toys(beyond))


def on_off_tail(root, on_mean, ratio):
    on, off = np.ogrid[:150, :300]
    chances = stats.poisson.pmf(on, on_mean) * stats.poisson.pmf(off, ratio * on_mean)
    return chances[on_off_roots(on, off, ratio) >= root - 1e-6].sum()


@pytest.mark.parametrize("counting", [False, True])
def test_a_template_from_monte_carlo_at_five_sigma(counting):
    counts, simulated = np.array([20, 66, 22, 18]), np.array([40, 44, 36, 40])
    template = {"values": simulated / 2, "errors": np.sqrt(simulated) / 2}
    root = on_off_roots(counts, simulated, 2).max()
    truth = any_of(*(on_off_tail(root, mean, 2) for mean in (counts + simulated) / 3))
    assert truth > 5
    agrees(global_significance(bins(counts.tolist(), template, counting)), truth)


def test_thin_factors_keep_their_events():
    # Given a bin's sum of real and simulated events, the real ones are binomial.
    counts, simulated = np.array([9, 1, 4, 3, 2]), np.array([1, 8, 6, 4, 7])
    free = {"name": "k", "type": "shapefactor", "data": None}
    channels = {
        "SR": [signal([1] * 5), sample("b", [1] * 5, free)],
        "CR": [sample("b", [2] * 5, free)],
    }
    spec = workspace(channels, {"SR": counts.tolist(), "CR": simulated.tolist()})
    root, tails = on_off_roots(counts, simulated, 2).max(), []
    for total in counts + simulated:
        on = np.arange(total + 1)
        tails.append(
            stats.binom.pmf(on, total, 1 / 3) @ (on_off_roots(on, total - on, 2) > root - 1e-6)
        )
    agrees(global_significance(patched(spec, np.eye(5))), any_of(*tails))


def test_a_staterror_that_each_signal_shares_in_its_own_way():
    def error(size):
        return {"name": "stat", "type": "staterror", "data": [size] * 4}

    samples = [signal([1] * 4, error(0)), sample("b", [10_000] * 4, error(200))]
    spec = workspace({"SR": samples}, {"SR": [10_000, 10_500, 10_000, 10_000]})
    keys = patched(spec, np.diag([10, 10_000, 30_000, 100]))
    # At this many events, t is Gaussian. The second signal halves its bin's staterror.
    agrees(global_significance(keys), any_of(*[stats.norm.sf(3.5)] * 4), 0.015)


def test_a_combination_whose_part_lacks_some_signals():
    window = {"pdf": "abs(x - m) < 0.5"}

    def part(observable, data, background):
        keys = {"observables": {"x": observable}, "data": data, "signal": window, "regions": "full"}
        return keys | {"backgrounds": {"flat": {"pdf": "1", "total": background}}}

    events = np.concatenate([np.linspace(0.1, 0.9, 18), np.linspace(1.1, 3.9, 15)])
    parts = {
        "unbinned": part({"range": [0, 4]}, {"events": {"x": events}}, 20),
        "binned": part({"bins": 2, "range": [2, 4]}, [5, 5], 10),
    }
    keys = over([0.5, 1.5, 2.5, 3.5], combine=parts)
    del keys["regions"]
    # Where both parts have the signal, they are one count.
    counts = np.arange(100)
    roots = [np.sqrt(2 * special.kl_div(counts, mean)) * (counts > mean) for mean in (5, 10)]
    tails = [
        stats.poisson.pmf(counts, m) @ (r >= roots[0][18])
        for m, r in zip((5, 10), roots, strict=True)
    ]
    agrees(global_significance(keys), any_of(*tails * 2))


@pytest.mark.slow
def test_simulated_events_that_each_signal_bins_in_its_own_way():
    rng = np.random.default_rng(1)
    x = np.append(rng.uniform(0, 12, 240), rng.normal(6, 0.4, 35))
    keys = over([2, 6, 10], observables={"x": {"range": [0, 12]}}, data={"events": {"x": x}})
    simulated = {"events": {"x": rng.uniform(0, 12, 1000)}, "total": 240}
    keys |= {"signal": LINE, "backgrounds": {"flat": simulated}}
    alone = global_significance(keys | {"scan": keys["scan"] | {"values": [6]}})
    assert alone.value > 2.5
    # The three lines are too far apart to share any event.
    agrees(global_significance(keys), any_of(*[stats.norm.sf(alone.value)] * 3), 0.02)


@pytest.mark.slow
def test_two_unbinned_observables():
    rng = np.random.default_rng(1)
    x = np.append(rng.uniform(0, 12, 240), rng.normal(6, 0.4, 35))
    keys = over(
        [2, 6, 10],
        observables={"x": {"range": [0, 12]}, "r": {"range": [0, 1]}},
        data={"events": {"x": x, "r": rng.random(len(x))}},
        signal=LINE,
        backgrounds={"flat": {"pdf": "1", "total": 240}},
        discovery=PROFILE | {"core": {"r": [0, 0.7]}},
    )
    inside = x[keys["data"]["events"]["r"] < 0.7]
    (root,) = line_roots(inside[None], [6], 14)
    # With so many events, t is nearly Gaussian.
    agrees(global_significance(keys), any_of(*[stats.norm.sf(root)] * 3), 0.02)


def test_a_counting_core_that_stays_put_has_no_elsewhere():
    found = global_significance(bins([25, 10], [10, 10]) | {"discovery": {"core": "full"}})
    assert found.value == pytest.approx(stats.norm.isf(stats.poisson.sf(34, 20)))
    assert "counts the same events" in found.notes


def test_no_excess_anywhere():
    assert global_significance(bins([8, 10], [10, 10])).value == 0


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"backgrounds": {"known": {"pdf": "10 + m"}}}, "background model at 'm = 1.5' is not"),
        (
            {"data": {"events": {"x": np.linspace(0, 1.9, 30)}, "where": "x < m + 1"}},
            "different data",
        ),
        ({"signal": {"pdf": "log(1 - m + x / 10) + 9"}}, "'m = 1.5' failed"),
    ],
)
def test_it_says_why_there_is_none(changes, reason):
    found = global_significance(bins([25, 10], [10, 10]) | changes)
    assert found.value is None
    assert reason in found.notes


def test_workers_do_not_change_it():
    keys = bins([25, 10, 12], {"values": [10] * 3, "uncertainties": {"rate": 0.2}})
    with ThreadPoolExecutor(2) as executor:
        assert global_significance(keys) == global_significance(keys, workers=7, executor=executor)


@pytest.fixture(scope="module")
def windows():
    return dh.Analysis(bins([10, 24, 9, 16], [10] * 4, counting=True))


@pytest.fixture(scope="module")
def scan(windows):
    return windows.scan(workers=1)


def test_a_scan_reports_local_and_global_significances(scan):
    local = [max(stats.norm.isf(stats.poisson.sf(n - 1, 10)), 0) for n in (10, 24, 9, 16)]
    assert [point["significance"] for point in scan.to_dict()["points"]] == pytest.approx(local)
    assert [point.best_fit for point in scan.points] == pytest.approx([0, 14, 0, 6])
    assert scan.global_significance == pytest.approx(
        any_of(*[stats.norm.sf(local[1])] * 4), abs=0.05
    )
    rows = list(csv.DictReader(dh.scan_csv(scan).splitlines()))
    assert [float(row["significance"]) for row in rows] == pytest.approx(local)
    assert [row["global_significance"] for row in rows] == [
        "",
        str(scan.global_significance),
        "",
        "",
    ]
    text = " ".join(str(scan).split())
    assert f"{local[1]:.2f} sigma (local) at m = 1.5" in text
    assert "2 of 4 signals have one" in text
    assert "look-elsewhere" in text
    (axes,) = scan.plot("significance").axes
    assert axes.lines[0].get_ydata() == pytest.approx(local)
    assert "look-elsewhere" in scan.plot().legends[0].get_title().get_text()


def test_merged_shards_have_that_of_the_whole_scan(windows, scan):
    shards = [windows.scan(shard=(number, 2), workers=1) for number in (2, 1)]
    assert shards[0].global_significance is None
    assert "in shard 1" in str(shards[0])
    assert dh.merge_scans(shards).to_dict() == scan.to_dict()


def test_one_chosen_point_and_a_blind_scan_have_none(windows):
    assert windows.scan(patch=1.5, workers=1).global_significance is None
    blind = windows.scan(blind=True, trials=20, workers=1)
    assert blind.global_significance is None
    assert "significance" not in blind.plot_kinds


def test_backgrounds_that_agree_only_at_the_fitted_factor_are_not_the_same():
    background = sample("b", [1000, 1000], modifier("normfactor", "k"))
    spec = workspace({"SR": [signal([1, 0]), background]}, {"SR": [1080, 920]})
    keys = patched(spec, [[1, 0], [0, 1]])
    assert global_significance(keys).value > 3
    unscaled = {"op": "remove", "path": "/channels/0/samples/1/modifiers/0"}
    keys["scan"]["signals"][1]["patch"].append(unscaled)
    assert "is not that of the others" in global_significance(keys).notes
