"""DarkLim's optimum interval limits, for `peers.py`. It runs in DarkLim's own environment."""

import json
import sys
import time

import numpy as np
from darklim.limit import upper


def limits(path, low, high, slopes):
    """In signal events, for spectra that fall as exp(-energy / slope)."""
    energies = np.sort(np.loadtxt(path))
    energies = energies[(low <= energies) & (energies <= high)]
    shares = (np.expm1((low - energies) / k) / np.expm1((low - high) / k) for k in slopes)
    return [float(upper(np.concatenate([[0], each, [1]]))[0]) for each in shares]


if __name__ == "__main__":
    given = json.load(sys.stdin)
    # Its tables are read on first use.
    limits(**given)
    start = time.process_time()
    found = limits(**given)
    print(json.dumps({"seconds": time.process_time() - start, "limits": found}))
