"""Random HistFactory workspaces, and repeated experiments of them."""

import copy
import functools
from dataclasses import dataclass, field

import numpy as np
import pyhf
from workspace_specs import LUMI, histosys, modifier, normsys, sample, workspace

# Factors at one sigma down and up, for an error of this size.
SHAPES = {
    "symmetric": lambda e: (1 - e, 1 + e),
    "lognormal": lambda e: (1 / (1 + e), 1 + e),
    "mostly up": lambda e: (1 - e / 5, 1 + e),
    "mostly down": lambda e: (1 - e, 1 + e / 5),
    "only up": lambda e: (1.0, 1 + e),
    "only down": lambda e: (1 - e, 1.0),
    "both up": lambda e: (1 + e, 1 + e / 4),
    "both down": lambda e: (1 - e / 2, 1 - e),
}
EVEN, LOPSIDED = list(SHAPES)[:2], list(SHAPES)[2:]


def pick(rng, options):
    return options[rng.integers(len(options))]


def variation(rng, name, yields, shapes, size):
    """A normsys, or a histosys whose size and sign change from bin to bin."""
    shape = SHAPES[pick(rng, shapes)]
    if rng.random() < 0.5:
        return normsys(name, *shape(size)[:: pick(rng, [1, -1])])
    low, high = np.array([shape(e) for e in size * rng.uniform(0.3, 1, len(yields))]).T
    flipped = rng.random(len(yields)) < 0.3
    low, high = np.where(flipped, high, low), np.where(flipped, low, high)
    return histosys(name, (low * yields).tolist(), (high * yields).tolist())


@dataclass
class WorkspacePart:
    """`spec` has the true yields. `simulated` has, for the samples of the tested channel that
    each experiment simulates anew, the weight of an event and the modifier for its error."""

    spec: dict
    regions: object
    control: list
    features: set
    simulated: dict = field(default_factory=dict)

    @functools.cached_property
    def model(self):
        return pyhf.Workspace(self.spec, validate=False).model(validate=False)

    def truth(self, rng, off_nominal):
        """The parameters: nominal, or each constrained one a sigma away."""
        config = self.model.config
        truth = np.array(config.suggested_init(), dtype=float)
        for name in config.auxdata_order if off_nominal else ():
            width = np.array(config.param_set(name).width())
            moved = truth[config.par_slice(name)] + width * rng.choice([-1, 1], len(width))
            is_factor = truth[config.par_slice(name)] > 0
            truth[config.par_slice(name)] = np.where(is_factor, np.maximum(moved, 0.1), moved)
        return np.where(config.suggested_fixed(), config.suggested_init(), truth)

    def experiment(self, rng, truth, poi, typical=False):
        """The keys of a new experiment. A `typical` one has just the expected counts."""
        config, spec = self.model.config, copy.deepcopy(self.spec)
        truth = truth.copy()
        truth[config.poi_index] = poi
        means = np.maximum(self.model.expected_actualdata(truth), 0)
        counts = means if typical else rng.poisson(means)
        for item in spec["observations"]:
            item["data"] = counts[config.channel_slices[item["name"]]].tolist()
        if not typical:
            self._measure(rng, truth, spec)
        self._simulate(rng, spec)
        block = {"path": spec, "control": self.control} if self.control else {"path": spec}
        return {"workspace": block, "regions": self.regions}

    def _measure(self, rng, truth, spec):
        config, given = self.model.config, spec["measurements"][0]["config"]["parameters"]
        for name in config.auxdata_order:
            law, values = config.param_set(name), truth[config.par_slice(name)]
            if law.pdf_type == "normal":
                auxdata = rng.normal(values, law.width())
            else:
                auxdata = rng.poisson(values * law.factors)
            if not any(item["name"] == name for item in given):
                given.append({"name": name})
            (item,) = (item for item in given if item["name"] == name)
            item["auxdata"] = np.array(auxdata, dtype=float).tolist()

    def _simulate(self, rng, spec):
        (tested,) = (channel for channel in spec["channels"] if channel["name"] == "SR")
        for item in tested["samples"]:
            if item["name"] in self.simulated:
                weight, kind = self.simulated[item["name"]]
                events = rng.poisson(np.array(item["data"]) / weight)
                item["data"], errors = (weight * events).tolist(), weight * np.sqrt(events)
                item["modifiers"].append(modifier(kind, f"mc_{item['name']}", errors.tolist()))


def random_workspace(rng, prefix=""):
    """A tested channel `SR`, and perhaps a control channel. Shared names start with `prefix`."""
    features = {"binned"}

    def has(feature, chance):
        if chosen := rng.random() < chance:
            features.add(feature)
        return chosen

    bins = int(pick(rng, [1, 1, 2, 3, 5, 8, 20, 40]))
    level = 10 ** rng.uniform(*pick(rng, [(-1, 1), (0, 2), (1, 3), (3, 6)]))
    features.add("few events" if level < 5 else "many events" if level > 1000 else "binned")
    shapes = EVEN + LOPSIDED if has("lopsided", 0.4) else EVEN
    largest = pick(rng, [0.05, 0.2, 0.5])
    simulated = {}

    def uncertain(name, yields, channel, size=largest):
        if name in simulated and channel == "SR":
            return [normsys(f"{prefix}rate", 1 / 1.1, 1.1)] if rng.random() < 0.3 else []
        names = rng.choice(6, pick(rng, [0, 1, 1, 2, 4]), replace=False)
        found = [variation(rng, f"{prefix}syst{k}", yields, shapes, size) for k in names]
        # pyhf cannot take an error whose square underflows.
        errors = (yields * size * rng.uniform(0.1, 0.6, len(yields)) * (yields > 1e-100)).tolist()
        kinds = [
            modifier("shapesys", f"errors_{name}_{channel}", errors),
            modifier("staterror", f"stat_{channel}", errors),
            modifier("lumi", "lumi"),
        ]
        return found + [kind for kind in kinds[: 3 - bool(prefix)] if rng.random() < 0.2]

    flat = has("flat", 0.3)
    signal, first, second = np.ones((3, bins)) if flat else rng.exponential(size=(3, bins))
    signal, first, second = signal / signal.sum(), level * first, 0.3 * level * second
    if bins > 2 and has("far tail", 0.15):
        signal[-1] = 10.0 ** -pick(rng, [30, 160, 310])
        first[-1] = second[-1] = pick(rng, [level, 1e-310])
    if bins > 2 and has("thin signal", 0.25):
        kind = pick(rng, ["shapesys", "staterror"])
        simulated["signal"] = 1 / (bins * pick(rng, [2, 4, 20])), kind
    if has("thin background", 0.15):
        simulated["second"] = second.mean() / pick(rng, [1, 4, 20]), "shapesys"
    on_signal = [
        modifier("normfactor", "mu"),
        *uncertain("signal", signal, "SR", min(largest, 0.2)),
    ]
    tested = {
        "signal": sample("signal", signal.tolist(), *on_signal),
        "first": sample("first", first.tolist(), *uncertain("first", first, "SR")),
        "second": sample("second", second.tolist(), *uncertain("second", second, "SR")),
    }
    if has("huge variation", 0.15):
        sides = pick(rng, [[(0.001, 300)], [(24, 23)] * 6])
        huge = [normsys(f"{prefix}huge{k}", *side) for k, side in enumerate(sides)]
        tested["tiny"] = sample("tiny", (1e-4 * first).tolist(), *huge)

    channels = {"SR": list(tested.values())}
    if has("control", 0.5):
        if bins > 1 and has("shapefactor", 0.35):
            free, control = modifier("shapefactor", "f"), first * pick(rng, [0.5, 1, 5])
        else:
            events = rng.uniform(1, 6) if has("thin control", 0.3) else 3 * first.sum() + 10
            free, control = (
                modifier("normfactor", "k"),
                events * rng.dirichlet([5] * pick(rng, [1, 3])),
            )
        tested["first"]["modifiers"].append(free)
        channels["CR"] = [
            sample("first", control.tolist(), free, *uncertain("first", control, "CR")),
            sample("second", (0.2 * control).tolist(), *uncertain("second", 0.2 * control, "CR")),
        ]
        if has("signal in control", 0.3):
            leak = pick(rng, [0.02, 0.3]) * control / first.sum()
            channels["CR"].append(sample("signal", leak.tolist(), modifier("normfactor", "mu")))
    if has("measured signal factor", 0.1):
        factor = modifier("normfactor", "N")
        tested["signal"]["modifiers"].append(factor)
        channels["norm"] = [sample("mode", [float(pick(rng, [30, 1e4]))], factor)]

    has_lumi = any(
        m["type"] == "lumi" for c in channels.values() for s in c for m in s["modifiers"]
    )
    spec = workspace(channels, parameters=[dict(LUMI)] * has_lumi)
    cuts = ["below", "above", "all"] if bins > 1 else []
    regions = pick(rng, ["full", "full", *({"bin": cut} for cut in cuts)])
    control_names = [name for name in channels if name != "SR"]
    return WorkspacePart(spec, regions, control_names, features, simulated)


def small_workspace(rng):
    """One channel with one or two uncertainties, mostly lopsided, for a scan to check fits on."""
    bins, level = pick(rng, [1, 1, 2, 3]), 10 ** rng.uniform(1, 3.3)
    yields = level * rng.uniform(0.5, 1.5, bins)
    changes = [
        variation(rng, f"syst{k}", yields, list(SHAPES), rng.uniform(0.1, 0.7))
        for k in range(pick(rng, [1, 2]))
    ]
    return sample("background", yields.tolist(), *changes)
