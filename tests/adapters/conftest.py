import numpy as np
import pytest

from deficithawk.adapters.build import build_model, read_axes, read_data
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.sources.expected import expected_yields
from deficithawk.adapters.sources.source import Source
from deficithawk.model.space import Space
from deficithawk.nuisances.treatment import Treatment, assumed_yields

# Its scripts need the libraries whose files they write.
collect_ignore = ["files"]


class Desk:
    """A folder of input files, and the readers bound to it and to one ledger."""

    def __init__(self, folder):
        self.folder = folder
        self.ledger = Ledger(base=folder)

    def write(self, name, content):
        path = self.folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def model(self, observables, signal, **backgrounds):
        spec = {"observables": observables, "signal": signal, "backgrounds": backgrounds}
        return assumed_yields(build_model(spec, self.folder, self.ledger), Treatment())

    def yields(self, observables, given):
        """A signal's values and variances in binned observables."""
        space = Space.grid(read_axes(observables, "observables", self.folder, self.ledger))
        source = Source.parse(given, "signal", True, self.folder, self.ledger, observables)
        return expected_yields(source, space, is_signal=True)

    def data(self, observables, source, split=None):
        """Counts if all observables are binned, else events."""
        space = Space.grid(read_axes(observables, "observables", self.folder, self.ledger))
        data = read_data(source, space, observables, self.folder, self.ledger, split)
        return data.counts if space.binned else data.events

    def warned(self, phrase):
        return any(phrase in warning for warning in self.ledger.warnings)

    def noted(self, phrase):
        return any(phrase in note for note in self.ledger.notes)


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


@pytest.fixture(scope="module")
def shared_desk(tmp_path_factory):
    """For Hypothesis, which runs many examples in one test."""
    return Desk(tmp_path_factory.mktemp("fuzz"))


@pytest.fixture
def public_desk(public_data):
    return Desk(public_data)


@pytest.fixture
def rng():
    return np.random.default_rng(7)
