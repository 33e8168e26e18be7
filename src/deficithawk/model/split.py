"""The seeded split that sets part of the observed data aside."""

from dataclasses import dataclass, replace

import numpy as np

from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.data import without_noise


@dataclass(frozen=True)
class Split:
    """Sets aside each event with probability `fraction`; `aside` says which part is used.

    The choice is made per row of the input, before any cut or binning, so that changing the
    analysis after a look never moves a seen event into the rest. `part` tells apart the
    sources of a list, whose rows are dealt independently.
    """

    fraction: float
    seed: int
    aside: bool = False
    part: tuple[int, ...] = ()

    @property
    def share(self) -> float:
        """The part of the exposure that is in use."""
        return self.fraction if self.aside else 1 - self.fraction

    def of_part(self, number: int) -> "Split":
        """The split of one of several sources. The first keeps its rows when others are added."""
        return replace(self, part=(*self.part, number))

    def _stream(self, purpose: str) -> np.random.SeedSequence:
        """Not that of a user's `default_rng(seed)`, which may have drawn these very events."""
        place = ".".join(map(str, self.part)) if any(self.part) else ""
        return np.random.SeedSequence(
            self.seed, spawn_key=tuple(f"split{place} {purpose}".encode())
        )

    def rows(self, start: int, stop: int) -> Mask:
        """Which of the input's rows `start` to `stop` are in use, however it is chunked."""
        bits = np.random.PCG64(self._stream("rows")).advance(start)
        return (np.random.Generator(bits).random(stop - start) < self.fraction) == self.aside

    def thin(self, counts: Floats, channel: str = "") -> Floats:
        """The part in use of counts that came already binned. Each channel is dealt on its own."""
        if np.any((whole := without_noise(counts)) % 1):
            raise InputError("split: the data has non-integer counts. Remove `split`.")
        generator = np.random.default_rng(self._stream(f"counts {channel}"))
        aside = generator.binomial(whole.astype(np.int64), self.fraction)
        return aside.astype(float) if self.aside else whole - aside
