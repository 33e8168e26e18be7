"""XENON1T S2-only and CRESST-III as one limit on spin-independent WIMP scattering.

It reads your copies of the XENON1T release (see exclusion_curve.py) and of the events that CRESST
published with arXiv:1905.07335. Both have a background at low energy that nobody has modelled.
XENON1T is binned, with known backgrounds; CRESST-III is unbinned, with none. One halo model gives
both signals. CRESST-III's response is a rough stand-in, so this shows the method and is no result.
"""

import argparse
from pathlib import Path

import numpy as np
from exclusion_curve import find, search
from recoils import recoil_rate

import deficithawk as dh

# Assumed: the exposure after cuts, and a flat share of recoils in the acceptance region.
EXPOSURE = 3.64 / 1000 / 365.25  # tonne years
ACCEPTANCE, ITS_ERROR = 0.5, 0.3
RANGE = [0.1, 16]  # keV; well above the threshold, so that its shape does not matter
CROSS_SECTION = 1e-40  # cm2, at POI = 1. The parts need not agree on this, only on the unit.
CRYSTAL = [(40.078, 1), (183.84, 1), (15.999, 4)]  # CaWO4: mass number, atoms
MASSES = [1, 1.5, 2, 2.5, 2.8, 2.9, 3, 3.5, 4, 6, 10]


def crystal_recoils(energy, mass):
    """Per keV, tonne and year."""
    rates = [recoil_rate(energy, mass, CROSS_SECTION, number) for number, _ in CRYSTAL]
    return np.average(rates, axis=0, weights=[number * atoms for number, atoms in CRYSTAL])


def crystal_search(release, masses):
    return dh.Analysis(
        {
            "observables": {"energy": {"range": RANGE, "unit": "keV"}},
            "data": {"path": find(release, "C3P1_DetA_AR.dat")},
            "regions": {"energy": "all"},
            "poi": {"unit": "cm²", "scale": CROSS_SECTION},
            "signal": {
                "pdf": crystal_recoils,
                "scale": EXPOSURE,
                "efficiency": ACCEPTANCE,
                "uncertainties": {"CRESST response": ITS_ERROR},
            },
            "scan": {"parameter": {"name": "mass", "unit": "GeV"}, "values": masses},
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("xenon1t", type=Path, help="the folder of the XENON1T release")
    parser.add_argument("cresst3", type=Path, help="the folder of the CRESST-III release")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--workers", type=int, help="cores to use; all by default")
    parser.add_argument("--quick", action="store_true", help="three masses and few toys")
    args = parser.parse_args()
    masses, effort = ([2, 2.8, 4], {"toys": 1000}) if args.quick else (MASSES, {"precision": 0.05})

    parts = {
        "XENON1T": search(args.xenon1t, masses),
        "CRESST-III": crystal_search(args.cresst3, masses),
    }
    both = dh.Analysis({"name": "XENON1T and CRESST-III", "combine": parts})
    scan = both.scan(workers=args.workers, progress=True, **effort)
    alone = {name: part.scan(workers=args.workers, **effort) for name, part in parts.items()}

    print(f"{'GeV':>5}{'XENON1T':>11}{'CRESST-III':>11}{'combined':>11}  winning region")
    rows = zip(*(each.points for each in (*alone.values(), scan)), strict=True)
    for mass, points in zip(masses, rows, strict=True):
        limits = "".join(f"{point.upper_limit or np.inf:11.3g}" for point in points)
        print(f"{mass:5g}{limits}  {points[-1].region.description}")

    output = args.output / "combined"
    output.mkdir(parents=True, exist_ok=True)
    curves = {
        f"{name} alone": np.array(
            [(m, p.upper_limit) for m, p in zip(masses, each.points, strict=True) if p.upper_limit]
        ).T
        for name, each in alone.items()
    }
    dh.plots.exclusion_curve(scan, curves).savefig(output / "exclusion_curve.png", dpi=150)
    scan.save(output / "scan.json")


if __name__ == "__main__":
    main()
