"""False exclusions and expected limits with systematic uncertainties.

Each trial takes its yields from pyhf, draws counts and auxiliary data, and redoes everything: the
control fit, the weights and the toys. It counts as a false exclusion if the true POI is itself
excluded, which a limit does no more often. Exits with 1 if the hybrid treatment falls short.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyhf
from systematics_cases import invented_signal_keys, one_lepton_keys, sbottom_keys, simple_cases

import deficithawk as dh
from deficithawk.analysis import assembly
from deficithawk.analysis.inputs import Inputs
from deficithawk.analysis.resources import Resources
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.model.model import Model
from deficithawk.nuisances.estimate import Estimate
from deficithawk.profile.asymptotic import AsymptoticTest

ALPHAS = np.array([0.1, 0.05])
ALARM, TOYS = 4, 399


class Repeater:
    """One analysis, repeated on experiments drawn at the workspace's initial values."""

    def __init__(self, workspace: dict, keys: dict) -> None:
        self.pdf = pyhf.Workspace(workspace).model()
        self.analysis = dh.Analysis({"workspace": {"path": workspace}}).replace(**keys)
        spec = self.analysis._spec
        with Resources(workers=1, cache=False).run(spec) as run:
            self.subject = assembly.plain_subject(spec, Inputs(spec, Path()), run)

    def experiments(self, poi: float, count: int, seed: int) -> Iterator:
        rng, config, model = np.random.default_rng(seed), self.pdf.config, self.subject.model
        truth = np.array(config.suggested_init())
        truth[config.poi_index] = poi
        means, centres = np.split(self.pdf.expected_data(truth), [config.nmaindata])
        widths, poisson = model.samples.widths, model.samples.rates > 0
        for _ in range(count):
            counts, auxdata = rng.poisson(means).astype(float), rng.normal(centres, widths)
            auxdata[poisson] = rng.poisson(centres[poisson])
            yield model.measured(auxdata, counts), Data(counts, auxdata=auxdata)

    def p_value(self, poi: float, model: object, data: Data, seed: int) -> float:
        with Resources(workers=1, cache=False).run({"toys": TOYS, "seed": seed}) as run:
            hawk, _ = self.subject.procedure.rebuild(model, data, run)
            strength = poi * hawk.events_per_poi
            value = hawk.at(strength).values(Datasets.observed(data, model.space, ()))
            return float(run.calibration(hawk, strength).at(strength).p_values(value)[0])

    def false_exclusions(self, poi: float, count: int, seed: int):
        trials = enumerate(self.experiments(poi, count, seed))
        p_values = np.array([self.p_value(poi, *trial, seed * count + k) for k, trial in trials])
        return (p_values[:, None] <= ALPHAS).mean(axis=0)


def pulls(rates: np.ndarray, count: int) -> np.ndarray:
    return (rates - ALPHAS) / np.sqrt(ALPHAS * (1 - ALPHAS) / count)


def shown(rates: np.ndarray) -> str:
    return ", ".join(f"{rate:.1%}" for rate in rates)


def simple(effort: float) -> bool:
    """The highest rate over the true POI values, at nominal 10% and 5%."""
    count, sound = round(1000 * effort), True
    print(f"{count} trials\n{'':42}{'hybrid':>14}{'conservative':>14}{'nominal':>14}")
    for name, case in simple_cases().items():
        row = f"{name:42}"
        for mode in ("hybrid", "conservative", "nominal"):
            repeater = Repeater(case.workspace, {**case.keys, "nuisances": mode})
            rates = np.max([repeater.false_exclusions(s, count, 1) for s in case.pois], axis=0)
            if mode == "hybrid" and pulls(rates, count).max() >= ALARM:
                # Where the asymptotic test undercovers too, the hawk must at least do better.
                trials = repeater.experiments(case.pois[-1], count, 1)
                usual = [_asymptotic_p(*trial, case.pois[-1]) <= ALPHAS for trial in trials]
                sound &= bool(np.all(rates < np.mean(usual, axis=0)))
            row += f"{shown(rates):>14}"
        print(row, flush=True)
    return sound


def published(effort: float) -> bool:
    """ATLAS workspaces, beside the asymptotic test of the whole likelihood on the same trials."""
    folder, count, sound = Path(os.environ["DEFICITHAWK_DATA"]), round(400 * effort), True
    print(f"{count} trials\n{'':12}{'POI':>5}{'hybrid':>16}{'asymptotic':>16}")
    for name, keys, poi in (
        ("sbottom", sbottom_keys(folder), 1.0),
        ("1Lbb", one_lepton_keys(folder), 0.6),
        ("stau", invented_signal_keys(folder, "stau"), 2.1),
        ("sleptons", invented_signal_keys(folder, "sleptons"), 0.8),
    ):
        control = keys["workspace"]["control"]
        repeater = Repeater(dict(dh.export(keys)), {"regions": "full", "control": control})
        trials = repeater.experiments(poi, count, 1)
        usual = np.mean([_asymptotic_p(*trial, poi) <= ALPHAS for trial in trials], axis=0)
        rates = repeater.false_exclusions(poi, count, 1)
        sound &= pulls(rates, count).max() < ALARM
        print(f"{name:12}{poi:5}{shown(rates):>16}{shown(usual):>16}", flush=True)
    return sound


def _asymptotic_p(model: Model, data: Data, poi: float) -> float:
    """1 if its fits fail, as they do for a few of the most lopsided experiments."""
    try:
        return float(np.exp(AsymptoticTest(model.samples, data.counts).log_tails(poi)[0]))
    except dh.ComputationError:
        return 1.0


def reach(effort: float) -> bool:
    """Median expected CLs limits at 95%, beside the asymptotic one of the whole likelihood: with
    the backgrounds from its own fit to all the data, and with those that the hawk assumes. Last
    comes the plain call, which leaves the regions and the control channels to `auto`."""
    folder, ten = Path(os.environ["DEFICITHAWK_DATA"]), next(iter(simple_cases().values()))
    analyses = {
        "10 bins, full": {"workspace": {"path": ten.workspace}, "regions": "full"},
        "10 bins, all intervals": {"workspace": {"path": ten.workspace}, **ten.keys},
        "sbottom 1300_205_60": sbottom_keys(folder),
        "sbottom 1400_950_60": sbottom_keys(folder, "1400_950_60"),
        "1Lbb 700_200, simplified": one_lepton_keys(folder, simplified=True),
        "1Lbb 700_200, in full": one_lepton_keys(folder),
        "stau": invented_signal_keys(folder, "stau"),
        "sleptons": invented_signal_keys(folder, "sleptons"),
    }
    sound = True
    for name, keys in analyses.items():
        inputs = Inputs(keys, Path())
        test = AsymptoticTest(inputs.model.samples, inputs.model.all_counts(inputs.data))
        usual = test.expected_limit(0.05, 0)
        samples, centre = inputs.model.samples, Estimate(inputs.model).centre
        counts = np.maximum(samples.split(centre)[1].sum(axis=0), 0)
        alike = AsymptoticTest(replace(samples, auxdata=samples.expected_auxdata(centre)), counts)
        hawk = dh.sensitivity(keys, cl=0.95, cls=True, trials=round(4000 * effort)).median
        row = f"{name:28}{hawk:8.3g}"
        for other in (usual, alike.upper_limit(0.05)):
            row += f"{other:8.3g}{hawk / other - 1:+8.1%}"
        plain = {"workspace": {k: v for k, v in keys["workspace"].items() if k != "control"}}
        auto = dh.sensitivity(plain, cl=0.95, cls=True, trials=round(4000 * effort)).median
        print(f"{row}{auto:8.3g}{auto / usual - 1:+8.1%}", flush=True)
        sound &= hawk < 1.15 * usual and auto < 1.2 * usual
    return sound


PARTS = {part.__name__: part for part in (simple, published, reach)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, action="append", help="default: all")
    parser.add_argument("--effort", type=float, default=1.0, help="scales the number of trials")
    given = parser.parse_args()
    warnings.simplefilter("ignore", dh.DeficitHawkWarning)
    public = (published, reach) if "DEFICITHAWK_DATA" not in os.environ else ()
    parts = [PARTS[name] for name in given.part or PARTS if PARTS[name] not in public]
    results = [part(given.effort) for part in parts]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
