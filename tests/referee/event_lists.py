"""Random analyses of event lists, and repeated experiments of them."""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import stats

from referee.workspaces import pick

LOW, HIGH = 0.5, 10.5
# Each density as an expression, and as the distribution that its events are drawn from.
DENSITIES = {
    "flat": ("1", stats.uniform(LOW, HIGH - LOW)),
    "falling": ("exp(-x / 2)", stats.truncexpon((HIGH - LOW) / 2, LOW, 2)),
    "peak": ("exp(-0.5 * (x - 4)**2)", stats.truncnorm(LOW - 4, HIGH - 4, 4, 1)),
    "narrow": ("exp(-0.5 * ((x - 2) / 0.17)**2)", stats.norm(2, 0.17)),
}
# The response's true and measured bins. It keeps 60% of the events in theirs, and moves 30% up.
STEPS = np.linspace(LOW, HIGH, 3)
DETECTORS = {
    "resolution": {"resolution": {"x": "0.3 * sqrt(x)"}},
    "efficiency": {"efficiency": "1 - exp(-x / 2)"},
    "resolution and efficiency": {"resolution": {"x": 0.05}, "efficiency": "1 - exp(-x / 2)"},
    "response": {
        "response": {
            "matrix": [[0.6, 0.3], [0, 0.6]],
            "true_edges": STEPS.tolist(),
            "measured_edges": STEPS.tolist(),
        }
    },
}


@dataclass
class EventPart:
    """`errors` are on the rates of the signal and the background. With a `step`, values are stored
    rounded, and half of them are then multiplied by `gain`. With a `detector`, the signal's
    density is the true one."""

    signal: str
    background: str
    events: float
    errors: tuple
    bins: int | None
    step: float
    gain: float
    simulated: int
    regions: object
    prefix: str
    features: set
    detector: str | None = None

    def truth(self, rng, off_nominal):
        return rng.choice([-1, 1], 2) * off_nominal

    def experiment(self, rng, truth, poi, typical=False):
        """The keys of a new experiment. Its rates are measured anew unless it is `typical`."""
        factors = 1.0 + np.array(self.errors)
        means = np.array([poi, self.events]) * factors**truth
        measured = factors ** (truth if typical else rng.normal(truth))
        counts = rng.poisson(means)
        true, other = map(_drawn, (rng, rng), (self.signal, self.background), counts)
        values = np.append(_detected(rng, true, self.detector), other)
        if self.step:
            values = np.round(values / self.step) * self.step
            values *= np.where(rng.random(len(values)) < 0.5, self.gain, 1)
        signal = {"pdf": DENSITIES[self.signal][0], "total": measured[0]}
        if self.simulated:
            events = _drawn(rng, self.signal, self.simulated).tolist()
            signal = {"events": events, "total": measured[0], "mc_statistics": True}
        signal |= copy.deepcopy(DETECTORS.get(self.detector, {}))
        known = {"pdf": DENSITIES[self.background][0], "total": self.events * measured[1]}
        for source, name, error in zip(
            (signal, known), ("efficiency", "rate"), self.errors, strict=True
        ):
            if error:
                source["uncertainties"] = {self.prefix + name: error}
        return {
            "observables": {
                "x": {"range": [LOW, HIGH]} | ({"bins": self.bins} if self.bins else {})
            },
            "data": {"events": values.tolist()},
            "signal": signal,
            "regions": self.regions,
        } | ({"backgrounds": {"known": known}} if self.events else {})


def _drawn(rng, density, count):
    return DENSITIES[density][1].rvs(count, random_state=rng)


def _detected(rng, values, detector):
    if detector is None:
        return values
    if detector == "response":
        bins = (values > STEPS[1]) + rng.choice([0, 1, 2], len(values), p=[0.6, 0.3, 0.1])
        values = rng.uniform(STEPS[bins[bins < 2]], STEPS[bins[bins < 2] + 1])
    if "resolution" in detector:
        values = rng.normal(values, 0.05 if "efficiency" in detector else 0.3 * np.sqrt(values))
    if "efficiency" in detector:
        values = values[rng.random(len(values)) < 1 - np.exp(-values / 2)]
    return values[(values >= LOW) & (values <= HIGH)]


def add_detector(rng, part):
    """Half of the event lists get one. A response's bins cannot be shared among finer ones."""
    if isinstance(part, EventPart) and rng.random() < 0.5:
        part.detector = pick(rng, [key for key in DETECTORS if key != "response" or not part.bins])
        part.features |= set(part.detector.split(" and "))


def random_events(rng, prefix=""):
    signal, background = pick(rng, list(DENSITIES)), pick(rng, ["flat", "falling"])
    events = pick(rng, [0, 3, 30, 300])
    errors = pick(rng, [0, 0, 0.2]), pick(rng, [0, 0.3]) if events else 0
    bins = pick(rng, [None, None, 58])
    step = 0 if bins or signal == "narrow" else pick(rng, [0, 0, 0.1, 1])
    gain = pick(rng, [1, 1, 1.005]) if step == 1 else 1
    simulated = 0 if step else pick(rng, [0, 0, 0, 150])
    cuts = ["below", "above", "all", *([] if bins else ["gaps"])]
    features = {
        "binned events" if bins else "unbinned": True,
        "far tail": signal == "narrow",
        "rounded": step,
        "two gains": gain != 1,
        "thin signal": simulated,
    }
    regions = pick(rng, ["full", *({"x": cut} for cut in cuts)])
    found = {name for name, present in features.items() if present}
    return EventPart(
        signal, background, events, errors, bins, step, gain, simulated, regions, prefix, found
    )
