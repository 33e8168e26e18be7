"""Write the shipped tables of the distribution of H, which `calibration/tabulated.py` reads.

Name the tables to write, or none for all. The toys are seeded, so a rerun gives the same files.
"""

import argparse
import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from deficithawk.analysis.assembly import plain_subject
from deficithawk.analysis.inputs import Inputs
from deficithawk.analysis.resources import Resources
from deficithawk.calibration import tabulated
from deficithawk.calibration.draw import Drawer
from deficithawk.calibration.reduce import reduced
from deficithawk.calibration.streams import stream_key
from deficithawk.statistic.hawk import Hawk, rounded

FLAT = {"observables": {"x": {"range": [0, 1]}}, "signal": {"pdf": "1", "total": 1}}
# From one power of two to another, in steps of so many octaves. Rows are closest at low counts,
# where the continuous part has a kink at each atom, and those move with the strength.
OCTAVES = [(-10, -6, 1 / 2), (-6, -3, 1 / 4), (-3, 1, 1 / 8), (1, 4, 1 / 16), (4, 6, 1 / 8)]
OCTAVES += [(6, 8, 1 / 4), (8, 11, 1 / 2), (11, 13, 1), (13, 18, 2)]
STRENGTHS = np.array([rounded(2.0**k) for span in OCTAVES for k in np.arange(*span)])
# A row has the most toys up to this strength. Then they fall as it grows, down to the fewest.
FULL_STRENGTH, FEWEST_TOYS = 64, 2**13
# Rounded to this, a table compresses well. It moves p by under a tenth of its error.
RESOLUTION = 2.0**-13


class Recipe(NamedTuple):
    """`keys` lists the ways of asking for this H. Without background, t is t0."""

    keys: list[dict]
    most_toys: int = 2**18
    highest: float = math.inf


TABLES = {
    "t_all": Recipe([{"statistic": name, "regions": {"x": "all"}} for name in ("t", "t0")]),
    "yellin_all": Recipe([{"statistic": "yellin", "regions": {"x": "all"}}]),
    "poisson_all": Recipe([{"statistic": "poisson", "regions": {"x": "all"}}], 2**16, 2**13),
    "t_auto": Recipe(
        [{"statistic": s, "regions": r} for s in ("t", "t0") for r in ("auto", {"x": "auto"})]
    ),
}


def flat_hawk(keys: dict) -> Hawk:
    spec = FLAT | keys
    with Resources(workers=1, cache=False).run(spec) as run:
        return reduced(plain_subject(spec, Inputs(spec, tabulated.FOLDER), run).hawk)


def row(hawk: Hawk, strength: float, toys: int) -> tuple[np.ndarray | None, np.ndarray]:
    """The quantiles of the continuous part, if it has any toys; and the atoms' shares."""
    drawer = Drawer(hawk.rates_at(strength), hawk.regions, hawk.yields.space)
    tested, key = hawk.at(strength), stream_key(0, f"table at {strength!r}")
    batches = [
        (tested.values(each), np.diff(each.offsets)) for each in drawer.batches(key, 0, toys)
    ]
    values, counts = map(np.concatenate, zip(*batches, strict=True))
    seen, index = np.unique(counts, return_inverse=True)
    atoms = tabulated.atom_values(hawk, seen, strength)[index]
    on_atom = values >= atoms - hawk.tie_tolerance(atoms)
    rest = values[~on_atom]
    assert len(rest) - len(np.unique(rest)) < 1e-4 * toys, "A table would blur another atom."

    shares = np.bincount(index, on_atom).cumsum() / np.bincount(index).cumsum()
    sigmas = tabulated.count_sigmas(seen, strength)
    curve = PchipInterpolator(sigmas, shares)(np.clip(tabulated.COUNT_SIGMAS, *sigmas[[0, -1]]))
    return np.quantile(rest, tabulated.LEVELS, method="weibull") if len(rest) else None, curve


def make(name: str) -> None:
    start, recipe = time.process_time(), TABLES[name]
    hawks, strengths = list(map(flat_hawk, recipe.keys)), STRENGTHS[recipe.highest >= STRENGTHS]
    probes = tabulated.probe(hawks[0])
    assert all(np.allclose(tabulated.probe(hawk), probes, rtol=1e-12) for hawk in hawks)
    shares = np.minimum(FULL_STRENGTH / strengths, 1)
    toys = np.maximum(recipe.most_toys * shares, FEWEST_TOYS).astype(np.int64)
    rows = [row(hawks[0], s, n) for s, n in zip(strengths.tolist(), toys.tolist(), strict=True)]
    # At the lowest strengths every toy may be on an atom. Any quantiles will then do.
    first = next(quantiles for quantiles, _ in rows if quantiles is not None)
    quantiles = [first if quantiles is None else quantiles for quantiles, _ in rows]
    curves = [curve for _, curve in rows]
    arrays = (np.round(np.array(each) / RESOLUTION) * RESOLUTION for each in (quantiles, curves))
    digests = np.unique([hawk.digest for hawk in hawks])
    table = tabulated.Table(digests, probes, strengths, toys, *map(np.float32, arrays))
    path = tabulated.FOLDER / f"{name}.v{tabulated.FORMAT}.npz"
    np.savez_compressed(path, **dataclasses.asdict(table))
    print(f"{path.name}: {path.stat().st_size / 1e3:.0f} kB, {time.process_time() - start:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(TABLES))
    for name in parser.parse_args().names or TABLES:
        make(name)
