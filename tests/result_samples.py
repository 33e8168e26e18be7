"""Small results of every type, with made-up numbers, whose texts can all be replaced."""

import math
from dataclasses import replace

import numpy as np

from deficithawk.results import parts
from deficithawk.results import types as results

HOSTILE = "_=<script>alert(\"1\")</script> & $\\nosuch{$ '{{ 7*7 }}' \x1b[2J\x07\n\u202e\ud800"


def band(median):
    names = ("minus_2_sigma", "minus_1_sigma", "median", "plus_1_sigma", "plus_2_sigma")
    values = sorted(median * factor for factor in (0.5, 0.7, 1.0, 1.4, 2.0))
    return parts.Band(**dict(zip(names, values, strict=True)))


def region(description="0 <= energy < 2", **changes):
    base = parts.Region(
        description=description,
        cuts={"energy": [0.0, 2.0]},
        signal_fraction=0.5,
        observed=1.0,
        expected_signal=6.2,
        expected_background=0.75,
        statistic=-2.5,
    )
    return replace(base, **changes)


def intervals(bins):
    """Every interval of `bins` unit bins; [2, 5) has the lowest statistic."""
    return [
        region(
            f"{low} <= energy < {high}",
            cuts={"energy": [float(low), float(high)]},
            signal_fraction=(high - low) / bins,
            statistic=math.hypot(low - 2, high - 5) / 3 - 2,
        )
        for low in range(bins)
        for high in range(low + 1, bins + 1)
    ]


def projection(name="energy", unit="keV", channel=None, edges=(0, 1, 2, 3, 4)):
    size = len(edges) - 1
    return parts.Projection(
        channel=channel,
        axes=[parts.Binning(name=name, unit=unit, edges=[float(edge) for edge in edges])],
        observed=np.resize([1.0, 0.0, 7.0, 12.0], size).tolist(),
        signal=[3.1] * size,
        background=[0.375] * size,
        inside=[float(index < size / 2) for index in range(size)],
    )


def common(text):
    return {
        "name": text,
        "settings": {"cl": 0.9, "statistic": "t", "regions": {text: "below"}},
        "poi_quantity": parts.Quantity(name=text, unit=text),
        "seed": 7,
        "versions": {"deficithawk": "1.0"},
        "inputs": {text: "ab" * 32},
        "outside": {text: 3.0},
        "frozen": {"summary": [f"Frozen {text}."]},
        "warnings": [f"Beware of {text}."],
    }


def _observed(text):
    regions = [region(text), region("full", cuts={}, signal_fraction=1.0, statistic=1.5)]
    return common(text) | {
        "method": "toys",
        "toys": 20000,
        "failed_fits": 0,
        "region": regions[0],
        "regions": regions,
        "projections": [projection(text, text, text)],
    }


def hypotest(text="mu"):
    return results.Hypotest(
        **_observed(text),
        poi=12.4,
        statistic=-2.5,
        p_value=0.0312,
        p_value_error=0.0012,
        excluded=True,
    )


def limit(text="mu", **changes):
    curve = [
        parts.CurvePoint(
            poi=float(poi),
            statistic=-poi / 5,
            threshold=-2.48,
            p_value=0.1 ** (poi / 12.4),
            alpha=0.1,
            expected=band(-poi / 4),
        )
        for poi in range(2, 22, 2)
    ]
    base = results.Limit(
        **_observed(text),
        upper_limit=12.3987,
        upper_limit_error=0.1234,
        empty=False,
        power_constrained=False,
        unconstrained_limit=12.3987,
        region_poi=12.3987,
        curve=curve,
    )
    return replace(base, **changes)


def reviewed(text="mu"):
    """A limit with all that a review asks for."""
    before, after = (
        parts.Prediction(bins=bins, errors=[9.0, 3.0], total_error=10.0, samples={text: sum(bins)})
        for bins in ([100.0, 2.0], [110.0, 2.2])
    )
    channel = parts.FittedChannel(channel=text, control=False, before=before, after=after)
    fit = parts.ControlFit(
        channels=[text],
        automatic=True,
        p_value=0.4,
        degrees_of_freedom=1,
        factors={"k": 1.1},
        factor_errors={"k": 0.1},
        pulls={text: -0.7},
        pull_errors={text: 0.9},
        correlations={"k": {"k": 1.0, text: -0.3}, text: {"k": -0.3, text: 1.0}},
        yields=[
            replace(channel, control=True, observed=[111.0, 1.0], significance=[0.1, -0.6]),
            channel,
        ],
    )
    excess = {"observed": 9.0, "expected": 1.0, "expected_error": 0.1, "significance": 4.8}
    base = limit(text)
    return replace(
        base,
        control_fit=fit,
        frozen=base.frozen | {"control": [text], "impacts": [{"name": text, "cost": 0.05}]},
        curve=[replace(point, expected_p=band(point.p_value / 2)) for point in base.curve],
        excesses=[parts.Excess(description=text, **excess)],
        distrusted=[parts.Distrusted(channel=text, error=text)],
        notes=[f"Note {text}."],
    )


def discovery(text="mu", **changes):
    base = results.Discovery(
        **vars(limit(text)),
        lower_limit=1.5,
        lower_limit_error=0.0,
        core=region(text),
        core_method="feldman-cousins",
        core_interval=[1.5, 20.0],
        significance=2.345,
        significance_is_bound=False,
        extension_significance=None,
        discovery=True,
        alpha_lower=[
            parts.Estimate(poi=step / 4, value=0.02 + step % 9 / 120, error=0.0)
            for step in range(80)
        ],
        saturated=False,
        core_stronger=False,
        approximate=False,
    )
    return replace(base, **changes)


def inspection(text="mu"):
    return results.Inspection(
        **common(text),
        channels=[
            parts.ChannelYields(name=n, bins=4, signal=1.0, background=1.5) for n in (text, "B")
        ],
        observables=[
            parts.Observable(name=text, channel=text, unit=text, range=[0.0, 4.0], edges=None)
        ],
        yields={"signal": 2.0, "backgrounds": {text: 3.0}, "unknown": {}},
        regions=[region(text, observed=None, statistic=None)],
        region_count=1,
        patches=[text],
    )


def _study(text):
    return common(text) | {"method": "toys", "toys": 5000, "failed_fits": 0}


def thresholds(text="mu"):
    points = [parts.Estimate(poi=poi, value=-2 - poi / 50, error=0.02) for poi in (1.0, 5.0, 30.0)]
    return results.Thresholds(**_study(text), thresholds=points)


def sensitivity(text="mu"):
    return results.Sensitivity(
        **_study(text),
        mean=6.234,
        mean_error=0.051,
        median=6.0,
        band=band(6.0),
        trials=1000,
        true_poi=0.0,
        unknown=[text],
        empty_fraction=0.0,
        caution="A limit above the band may only mean unknown background.",
    )


def power(text="mu"):
    found = {"mean": 6.0, "band": band(6.0), "power_error": 0.01}
    points = [
        parts.SensitivityPoint(poi=5.0 * k, median_significance=2.0 * k, power=k / 4, **found)
        for k in (1, 2, 3)
    ]
    return replace(sensitivity(text), points=points, threshold=3.0, power=0.75)


def coverage(text="mu", fractions=(0.97, 0.91)):
    points = [
        parts.CoveragePoint(poi=5.0 * step, fraction=fraction, error=0.009)
        for step, fraction in enumerate(fractions, 1)
    ]
    return results.Coverage(**_study(text), coverage=points, trials=1000, unknown=[text])


def point(name, limit, **parameters):
    return parts.ScanPoint(
        name=name,
        parameters=parameters,
        upper_limit=limit,
        upper_limit_error=limit / 100,
        poi_limit=limit,
        method="toys",
        band=band(limit * 0.8),
        region=region(name),
    )


def scan(text="mu"):
    """Seven masses, of which the third failed, the fifth is empty and the last is capped."""
    points = [
        point(f"{text} {m}", 1 + 500 / m**3, **{text: float(m)}) for m in (2, 3, 5, 8, 15, 30, 70)
    ]
    points[2] = parts.ScanPoint(name=points[2].name, parameters={text: 5.0}, error=f"No {text}.")
    points[4] = replace(
        points[4], upper_limit=0.0, upper_limit_error=0.0, poi_limit=0.0, empty=True
    )
    points[6] = replace(points[6], power_constrained=True, warnings=[f"Capped {text}."])
    return results.Scan(
        **common(text), points=points, parameters=[parts.Quantity(name=text, unit="GeV")]
    )


def discovery_scan(text="mu"):
    plain = scan(text)
    points = [
        replace(p, significance=None if p.error else k / 2) for k, p in enumerate(plain.points)
    ]
    return replace(plain, points=points, global_significance=2.3, largest_excess=points[-1].name)


def blind(scan):
    """The same scan as if the data had not been read."""
    points = [
        parts.ScanPoint(name=p.name, parameters=p.parameters, band=p.band, error=p.error)
        for p in scan.points
    ]
    return replace(scan, points=points)


def with_points(scan, names, **changes):
    points = [replace(p, **changes) if p.name in names else p for p in scan.points]
    return replace(scan, points=points)


def plane_scan():
    """The limit is 1 along m1 = 650."""
    points = [
        point(f"{m1}_{m2}", math.exp((m1 - 650) / 200), m1=float(m1), m2=float(m2))
        for m1 in range(200, 1100, 100)
        for m2 in range(0, m1 - 100, 100)
    ]
    parameters = [parts.Quantity(name=name, unit="GeV") for name in ("m1", "m2")]
    return replace(scan(), points=points, parameters=parameters)


def comparison(text="mu"):
    candidates = [
        parts.Candidate(
            regions=regions,
            unknown=unknown,
            rank=rank,
            mean=mean,
            mean_error=0.1,
            median=mean,
            band=band(mean),
        )
        for regions, unknown, rank, mean in [
            ("full", "none", 1, 2.3),
            (text, "none", 2, 2.9),
            ("full", text, 2, 40.0),
            (text, text, 1, 6.2),
        ]
    ]
    ranking = [
        parts.Ranking(regions=text, worst_ratio=1.26, mean_ratio=1.12),
        parts.Ranking(regions="full", worst_ratio=6.45, mean_ratio=2.54),
    ]
    return results.Comparison(**common(text), candidates=candidates, ranking=ranking, trials=500)


ALL = [inspection, hypotest, limit, discovery, thresholds, sensitivity, coverage, scan, comparison]
ALL += [reviewed]
