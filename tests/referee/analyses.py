"""One seeded generator of whole analyses: parts, and the settings that hold for all of them."""

from dataclasses import dataclass

import numpy as np

from referee.event_lists import add_detector, random_events
from referee.workspaces import pick, random_workspace


@dataclass
class RandomAnalysis:
    seed: int
    parts: list
    settings: dict
    discovery: bool
    features: set

    def rng(self, purpose):
        return np.random.default_rng([self.seed, *purpose.encode()])

    def truth(self, rng, off_nominal=False):
        return [part.truth(rng, off_nominal) for part in self.parts]

    def experiment(self, rng, truth, poi, typical=False):
        """The keys of each part, for new data, auxiliary data and simulations."""
        pairs = zip(self.parts, truth, strict=True)
        return [part.experiment(rng, own, poi, typical) for part, own in pairs]

    def keys(self, parts, **changes):
        """The keys of the whole analysis, given those of its parts."""
        whole = (
            parts[0] if len(parts) == 1 else {"combine": {f"p{k}": p for k, p in enumerate(parts)}}
        )
        return whole | self.settings | changes


def random_analysis(seed):
    rng = np.random.default_rng(seed)
    combined = rng.random() < 0.15
    parts = [
        pick(rng, [random_workspace, random_workspace, random_events])(rng, prefix)
        for prefix in (["a_", "b_"] if combined else [""])
    ]
    for number, part in enumerate(parts):
        add_detector(np.random.default_rng([seed, number, *b"detector"]), part)
    settings = {
        "statistic": pick(rng, ["t"] * 8 + ["t0", "chi" if combined else "poisson"]),
        "cls": bool(rng.random() < 0.3),
    }
    for part in parts:
        if getattr(part, "control", None) and np.random.default_rng([seed, 21]).random() < 0.35:
            part.control = "auto"
            part.features.add("auto control")
    choices = np.random.default_rng([seed, 22])
    for part in parts:
        # `poisson` has no prices, and its default is refused in a workspace.
        if choices.random() < 0.35 and settings["statistic"] != "poisson":
            part.regions = "auto"
            part.features.add("auto regions")
    features = set().union(*(part.features for part in parts))
    # A core must have background wherever an event can fall, and values that mean what they say.
    has_background = all(getattr(part, "events", 1) for part in parts)
    discovery = has_background and "rounded" not in features and rng.random() < 0.25
    chosen = {
        "combination": combined,
        "discovery": discovery,
        "CLs": settings["cls"],
        "counting statistic": settings["statistic"] != "t",
    }
    features |= {name for name, present in chosen.items() if present}
    return RandomAnalysis(seed, parts, settings, discovery, features)
