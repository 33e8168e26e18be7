"""How the backgrounds move with each parameter, to first order."""

from typing import Any

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.model.histfactory import HistFactory


def background_slopes(samples: HistFactory, parameters: Floats) -> Any:
    """A sparse matrix with a row per cell, and a column per parameter.

    A constrained parameter moves by its width, with its up and down effects averaged. A free
    factor moves by its own value. Any other column is empty.
    """
    from scipy.sparse import csc_array

    yields = samples.by_sample(samples.with_poi(parameters, 0.0)).ravel()
    histosys, normsys, factors = samples.histosys, samples.normsys, samples.factors
    nominal, values = samples.nominal.flat[histosys.entry], parameters[factors.parameter]
    relative = np.concatenate(
        [
            (histosys.high - histosys.low) / 2 / np.where(nominal != 0, nominal, np.inf),
            np.log(normsys.high / normsys.low) / 2,
            1 / np.where(values > 0, values, np.inf),
        ]
    )
    entry = np.concatenate([histosys.entry, normsys.entry, factors.entry])
    moved = np.concatenate([histosys.parameter, normsys.parameter, factors.parameter])
    steps = np.where(samples.free, parameters, samples.uncertainties(samples.auxdata))
    changes = yields[entry] * relative * steps[moved]
    return csc_array((changes, (entry % samples.size, moved)), (samples.size, len(parameters)))
