"""A HistFactory model packed into the tables that the kernels read."""

import numpy as np

from deficithawk.jit.simd import WIDTH, aligned_zeros
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import POLYNOMIAL_REACH, HistFactory, Terms, normsys_polynomials
from deficithawk.profile.kernels.yields import HISTOSYS_CODES, Tables


def pack(model: HistFactory, output: Ints, sums: int, place: Ints, width: int = WIDTH) -> Tables:
    """`output` names the sum that each entry goes into, or is -1 for none. `place` says where each
    parameter is in the kernels' vector. A block has room for `width` terms."""
    output = output.ravel()
    entries = np.flatnonzero(model.live.ravel() & (output >= 0))
    entries = entries[np.argsort(output[entries], kind="stable")]
    # One entry stands for each group.
    _, first, group = np.unique(
        _signatures(model.normsys, len(output))[entries], return_index=True, return_inverse=True
    )

    def renumbered(terms: Terms, owners: Ints) -> Terms:
        """The terms of these entries, by their place among them and then by parameter."""
        owner = np.full(len(output), -1)
        owner[owners] = np.arange(len(owners))
        terms = terms.where(owner[terms.entry] >= 0)
        terms = Terms(owner[terms.entry], place[terms.parameter], terms.low, terms.high)
        return terms.where(np.lexsort((terms.parameter, terms.entry)))

    histosys, factors = renumbered(model.histosys, entries), renumbered(model.factors, entries)
    normsys = renumbered(model.normsys, entries[first])
    odd, even = (histosys.high - histosys.low) / 2, (histosys.high + histosys.low) / 2
    low, high = normsys.low, normsys.high
    polynomials = normsys_polynomials(low, high, model.normsys_code)
    curves = np.column_stack([polynomials, np.log(high), -np.log(low)])
    return Tables(
        int(sums),
        len(first),
        int(np.append(histosys.parameter, normsys.parameter).max(initial=-1)) + 1,
        HISTOSYS_CODES.index(model.histosys_code),
        POLYNOMIAL_REACH[model.normsys_code],
        _starts(output[entries], sums),
        model.nominal.ravel()[entries].astype(float),
        group,
        *_blocks(histosys, np.column_stack([odd, even]), len(entries), width),
        *_blocks(normsys, curves, len(first), width),
        _starts(factors.entry, len(entries)),
        factors.parameter,
    )


def _starts(owners: Ints, count: int) -> Ints:
    """Where each owner's run begins, once they are sorted, and where the last one ends."""
    return np.append(0, np.cumsum(np.bincount(owners, minlength=count)))


def _signatures(normsys: Terms, size: int) -> np.ndarray:
    """Per entry, a 64-bit hash of its set of normsys terms."""
    mixed = normsys.parameter.astype(np.uint64) + np.uint64(1)
    for side in (normsys.low, normsys.high, normsys.low):
        mixed = (mixed ^ np.ascontiguousarray(side).view(np.uint64)) * np.uint64(0xBF58476D1CE4E5B9)
        mixed ^= mixed >> np.uint64(31)
    signatures = np.zeros(size, np.uint64)
    np.add.at(signatures, normsys.entry, mixed)
    return signatures


def _blocks(terms: Terms, numbers: Floats, owners: int, width: int) -> tuple[Ints, Ints, Floats]:
    """Each owner's run of blocks, their first parameters, and `numbers` with zeros between."""
    entry, parameter = terms.entry, terms.parameter
    opens = np.ones(len(entry), dtype=bool)
    # A parameter that acts twice on an entry gets a second block.
    opens[1:] = (
        (np.diff(entry) != 0) | (np.diff(parameter // width) != 0) | (np.diff(parameter) == 0)
    )
    shape = int(opens.sum()), numbers.shape[1], width
    table = aligned_zeros(size := int(np.prod(shape)))[0][:size]
    table.reshape(shape)[np.cumsum(opens) - 1, :, parameter % width] = numbers
    return _starts(entry[opens], owners), parameter[opens] // width * width, table
