"""The SuperCDMS-CPD limit on light dark matter, beside the published one.

It reads your copy of the CPD release (SuperCDMS Collaboration; the files are in
https://github.com/fewagner/excess): 9.9 gram days above ground, with an unknown background that
rises steeply towards the threshold. The release's spectra are the measured ones, each at the cross
section in its file's name. The collaboration used Yellin's optimum interval method.
"""

import argparse
from pathlib import Path

import numpy as np

import deficithawk as dh

EXPOSURE = 9.9  # gram days
# In eV. Events are measured below the trigger's 16.3 eV too, and so is most of a light signal.
THRESHOLD, HIGHEST = 0, 240


def signal(path):
    """From a name such as oi_drde_mass_096_cs_8.69e-30.txt, in MeV and cm2."""
    *_, mass, _, cross_section = path.stem.split("_")
    source = {"path": path.name, "spectrum": {"x": 0, "y": 1}, "scale": EXPOSURE}
    return {"value": int(mass) / 1000, "poi_scale": float(cross_section), "signal": source}


def search(release, spectra, statistic, threshold=THRESHOLD):
    keys = {
        "name": "SuperCDMS-CPD",
        "observables": {
            "energy": {"range": [threshold, HIGHEST], "unit": "eV", "expr": "1000 * col0"}
        },
        "data": {"path": "energies_kev.txt*"},
        "regions": {"energy": "all"},
        "statistic": statistic,
        "poi": {"name": "DM-nucleon cross section", "unit": "cm²"},
        "scan": {
            "parameter": {"name": "DM mass", "unit": "GeV"},
            "signals": [signal(path) for path in spectra],
        },
    }
    return dh.Analysis(keys, base=release)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="the folder of the data release")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--workers", type=int, help="cores to use; all by default")
    parser.add_argument("--threshold", type=float, default=THRESHOLD, help="in eV")
    parser.add_argument("--statistic", default="yellin", help="the collaboration's, or t")
    args = parser.parse_args()
    spectra = sorted(args.release.glob("oi_drde_mass_*.txt"))
    if not spectra:
        raise SystemExit(f"There is no oi_drde_mass_*.txt in {args.release}.")

    analysis = search(args.release, spectra, args.statistic, args.threshold)
    scan = analysis.scan(workers=args.workers, progress=True)
    print(scan)

    output = args.output / "cpd"
    output.mkdir(parents=True, exist_ok=True)
    # The file is a closed contour. Its upper side is where the atmosphere stops the particles.
    contour = np.loadtxt(args.release / "cpd_limit.txt", delimiter=",")
    published = contour[: contour[:, 0].argmin() + 1]
    published = published[published[:, 0] < 0.4].T
    figure = dh.plots.exclusion_curve(scan, {"SuperCDMS-CPD, optimum interval": published})
    figure.savefig(output / "exclusion_curve.png", dpi=150)
    scan.save(output / "scan.json")


if __name__ == "__main__":
    main()
