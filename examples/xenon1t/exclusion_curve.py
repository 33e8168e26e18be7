"""The XENON1T S2-only limit on spin-independent WIMP scattering, beside the published one.

It reads your copy of https://github.com/XENON1T/s2only_data_release (XENON Collaboration,
Phys. Rev. Lett. 123, 251801). The release has no model for the events from the cathode, so they
are unknown background here. The collaboration chose an S2 interval for each mass on training data;
the hawk tries all intervals. Only the published limit includes systematic uncertainties.
"""

import argparse
from pathlib import Path

import numpy as np
from recoils import recoil_rate

import deficithawk as dh

EXPOSURE = 0.97678  # tonne years; the response matrix holds all efficiencies
TRUE_RANGE = [0.7, 51]  # keV; the published analysis assumes no response to weaker recoils
CROSS_SECTION = 1e-45  # cm2, at POI = 1
MASSES = [3, 3.25, 3.5, 4, 4.5, 5, 5.5, 6, 7, 8, 9, 10, 12, 14, 17, 20, 25, 30, 40, 50, 70, 100]


def find(release, name):
    """A file of the release, in whichever of its folders."""
    for path in sorted(release.rglob(name)):
        return str(path.absolute())
    raise SystemExit(f"There is no {name} in {release}. Give the folder of the data release.")


def recoils(energy, mass):
    """Per keV, tonne and year. The scan gives each of its values as `mass`."""
    return recoil_rate(energy, mass, CROSS_SECTION)


def search(release, masses):
    edges = {"path": find(release, "s2_binning_info.csv"), "low": "start_pe", "high": "end_pe"}
    known = find(release, "er_and_cevns_background.csv")
    response = {
        "observable": "energy",
        "path": find(release, "s2_response_nr.csv"),
        "columns": "s2_bin_*",
        "true_edges": {"low": "energy_bin_start_kev", "high": "energy_bin_end_kev"},
        "true_range": TRUE_RANGE,
    }
    return dh.Analysis(
        {
            "name": "XENON1T S2-only",
            "observables": {"S2": {"edges": edges, "expr": "s2_area_pe", "unit": "PE"}},
            "data": {"path": find(release, "events_after_cuts.csv")},
            "signal": {"pdf": recoils, "scale": EXPOSURE, "response": response},
            "backgrounds": {
                "electronic recoils": {"path": known, "column": "er_background_events"},
                "solar neutrinos": {"path": known, "column": "cevns_background_events"},
            },
            "regions": {"S2": "all"},
            "poi": {"name": "WIMP-nucleon cross section", "unit": "cm²", "scale": CROSS_SECTION},
            "scan": {
                "parameter": {"name": "mass", "unit": "GeV"},
                "values": masses,
                "parameters": {"mass": {"name": "WIMP mass"}},
            },
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="the folder of the data release")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--workers", type=int, help="cores to use; all by default")
    parser.add_argument("--quick", action="store_true", help="four masses and a rough band")
    parser.add_argument("--hepdata", action="store_true", help="also write a HEPData submission")
    args = parser.parse_args()
    if args.quick:
        masses, effort = [4, 6, 10, 30], {"trials": 20, "toys": 4000}
    else:
        masses, effort = MASSES, {"trials": 1000}

    analysis = search(args.release, masses)
    scan = analysis.scan(band=True, workers=args.workers, progress=True, **effort)
    print(scan)

    output = args.output / "xenon1t"
    output.mkdir(parents=True, exist_ok=True)
    limits = find(args.release, "5a_results_si_nr.csv")
    published = np.loadtxt(limits, delimiter=",", skiprows=1, usecols=(0, 1), unpack=True)
    figure = dh.plots.exclusion_curve(scan, {"XENON1T, PRL 123, 251801": published})
    figure.savefig(output / "exclusion_curve.png", dpi=150)
    scan.save(output / "scan.json")
    (output / "scan.csv").write_text(dh.scan_csv(scan), encoding="utf-8")
    if args.hepdata:
        dh.write_hepdata(scan, output / "hepdata")


if __name__ == "__main__":
    main()
