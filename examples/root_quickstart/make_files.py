"""Write the ROOT files of a small made-up detector, and copy the analysis files beside them.

The detector is a cylinder of radius 50 cm that runs for 360 days. Its data holds no signal, a known
radon background, and two backgrounds that the analysis has no model for.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
import uproot

RADIUS, DAYS = 50.0, 360.0
RADON_EVENTS, WALL_EVENTS, EARLY_EVENTS, NOISE_EVENTS = 20, 80, 50, 200
SIGNAL_EVENTS, SIMULATED_EVENTS = 10, 100_000


def events(rng, source, count):
    """The columns of `count` events. Only noise has a low quality."""
    time = rng.uniform(0, DAYS, count)
    r = RADIUS * np.sqrt(rng.uniform(size=count))
    quality = rng.uniform(0.5, 1, count)
    if source == "wall":
        r = RADIUS * rng.power(14, count)
    elif source == "early":
        time = rng.exponential(20, count)
    elif source == "noise":
        quality -= 0.5
    angle = rng.uniform(0, 2 * np.pi, count)
    return {"time": time, "x": r * np.cos(angle), "y": r * np.sin(angle), "quality": quality}


def write_tree(path, name, columns):
    with uproot.recreate(path) as file:
        file.mktree(name, {key: values.dtype for key, values in columns.items()}).extend(columns)


def write_data(path, rng):
    means = {
        "radon": RADON_EVENTS,
        "wall": WALL_EVENTS,
        "early": EARLY_EVENTS,
        "noise": NOISE_EVENTS,
    }
    parts = [events(rng, source, rng.poisson(mean)) for source, mean in means.items()]
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    order = columns["time"].argsort()
    write_tree(path, "events", {key: values[order] for key, values in columns.items()})


def write_signal(path, rng):
    columns = events(rng, "wimp", SIMULATED_EVENTS)
    modulation = 1 + 0.07 * np.cos(2 * np.pi * (columns["time"] - 152) / 365.25)
    write_tree(path, "wimp", {**columns, "w": SIGNAL_EVENTS * modulation / modulation.sum()})


def write_radon(path):
    """Even in time and in volume, on finer bins than the analysis uses."""
    time, r = np.linspace(0, DAYS, 37), np.linspace(0, RADIUS, 21)
    shares = np.outer(np.diff(time) / DAYS, np.diff(r**2) / RADIUS**2)
    with uproot.recreate(path) as file:
        file["radon"] = RADON_EVENTS * shares, time, r


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the folder to write into")
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)

    rng = np.random.default_rng(1)
    write_data(output / "run1.root", rng)
    write_signal(output / "mc.root", rng)
    write_radon(output / "templates.root")
    for analysis in Path(__file__).parent.glob("*.yaml"):
        shutil.copyfile(analysis, output / analysis.name)
    print(f"Wrote three ROOT files and two analysis files to {output}")


if __name__ == "__main__":
    main()
