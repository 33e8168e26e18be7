"""The most deficit-like of a list of boxes, for many datasets."""

import math

import numpy as np

from deficithawk.jit import inlined, lean
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.statistic.kernels.counting import LIKELIHOOD
from deficithawk.statistic.kernels.fit import (
    RELIABLE,
    bound_needed,
    counted,
    deficit_bound,
    fitted_root,
    may_beat,
)
from deficithawk.statistic.kernels.records import BoxTables, Scoring, holds


def scan_boxes(
    scoring: Scoring, tables: BoxTables, datasets: Datasets, best: np.ndarray, each: Floats
) -> None:
    """Lower each dataset's record in `best` with these boxes.

    If `each` is not empty, no box is skipped and it receives the last dataset's values.
    """
    per_slot = np.empty((len(tables.cuts.slot_places), 2))
    per_box = np.empty((3, len(tables.expected)))
    per_entry = np.empty((2, len(datasets.cells) + 1))
    _scan(scoring, tables, datasets, best, each, per_slot, per_box, per_entry)


@lean
def _scan(
    scoring: Scoring,
    tables: BoxTables,
    datasets: Datasets,
    best: np.ndarray,
    each: Floats,
    sums: Floats,
    per_box: Floats,
    per_entry: Floats,
) -> None:
    family, cuts, shape, corners, signs, cell_weights, expected, variance = tables
    m1, m2, bounds = per_box[0], per_box[1], per_box[2]
    weights, observed = per_entry[0], per_entry[1]
    offsets, cells, counts, _ = datasets
    box_count, exhaustive, shared = len(expected), len(each) > 0, cell_weights.shape[1] == 1

    for dataset in range(len(best)):
        start, stop = offsets[dataset], offsets[dataset + 1]
        noise = 0.0
        if shared:
            for i in range(len(sums)):
                sums[i, 0] = sums[i, 1] = 0.0
            for i in range(start, stop):
                here, weight = cuts.slot[cells[i]], cell_weights[cells[i], 0]
                if here >= 0:
                    sums[here, 0] += counts[i] * weight
                    sums[here, 1] += counts[i] * weight * weight
            to_summed_area(sums, shape, 2)
            for box in range(box_count):
                first = second = 0.0
                for corner in range(len(signs)):
                    first += signs[corner] * sums[corners[corner, box], 0]
                    second += signs[corner] * sums[corners[corner, box], 1]
                m1[box], m2[box] = first, second
            noise = RELIABLE * sums[len(sums) - 1, 1]
        else:
            for box in range(box_count):
                m1[box] = m2[box] = 0.0
            for i in range(start, stop):
                count, row = counts[i], cell_weights[cells[i]]
                for box in range(box_count):
                    m1[box] += count * row[box]
                    m2[box] += count * row[box] * row[box]

        top = 0
        top_bound = -math.inf
        for box in range(box_count):
            deficit = expected[box] + scoring.pull - m1[box]
            bounds[box] = deficit_bound(deficit, m2[box] + scoring.penalty + variance[box], noise)
            if bounds[box] > top_bound:
                top, top_bound = box, bounds[box]

        result = best[dataset]
        lowest, threshold = result.value, result.threshold
        needed = bound_needed(threshold)
        # The box with the highest bound goes first: it usually wins, and then prunes the rest.
        for turn in range(-1, box_count):
            box = top if turn < 0 else turn
            if turn == top or bounds[box] <= needed:
                continue
            if scoring.kind != LIKELIHOOD:
                value, new_threshold = counted(scoring, max(m1[box], 0.0), expected[box], threshold)
            elif may_beat(
                scoring, expected[box], variance[box], m1[box], m2[box], noise, threshold
            ):
                size, column = 0, 0 if shared else box
                for i in range(start, stop):
                    weights[size], observed[size] = cell_weights[cells[i], column], counts[i]
                    size += holds(cuts, box, cells[i])
                penalty = scoring.penalty + variance[box]
                value = new_threshold = fitted_root(
                    expected[box], weights[:size], observed[:size], scoring.pull, penalty
                )
            else:
                continue
            if exhaustive:
                each[box] = value
            elif value < lowest or math.isnan(value):
                lowest, threshold, needed = value, new_threshold, bound_needed(new_threshold)
                result.family, result.number = family, box
                result.expected, result.variance = expected[box], variance[box]
        result.value, result.threshold = lowest, threshold


@inlined
def to_summed_area(sums: Floats, shape: Ints, columns: int) -> None:
    """Turn sums with a row per slot into cumulative ones, along every axis of this `shape`."""
    stride = 1
    for axis in range(len(shape) - 1, -1, -1):
        span = stride * shape[axis]
        for block in range(0, len(sums), span):
            for i in range(block + stride, block + span):
                for column in range(columns):
                    sums[i, column] += sums[i - stride, column]
        stride = span
