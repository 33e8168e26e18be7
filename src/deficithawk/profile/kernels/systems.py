"""Linear systems in M = D + J' W J, the main part of the Hessian, solved in the smaller space.

D is diagonal, J holds the slopes of the cells' means, and W their weights. A local parameter
only adds to the variance 1 / W of its cell. What is left is a system among the shared parameters
or, by Woodbury's identity, among the cells.
"""

from deficithawk.jit import inner
from deficithawk.jit.simd import (
    WIDTH,
    add_scaled,
    clear,
    dot,
    load,
    pointer,
    set_scaled,
    store,
)
from deficithawk.model.arrays import Floats
from deficithawk.profile.kernels.layout import Point, Problem, Step
from deficithawk.profile.kernels.terms import RIDGE

# Where interpolations lower a constraint's curvature below this share of it, M keeps this much.
LEAST_CURVATURE = 0.3


@inner
def mean_changes(p: Problem, at: Point, move: Floats, change: Floats) -> None:
    """How the terms' means change with a move of the parameters, to first order."""
    for cell in range(p.cells):
        change[cell] = dot(pointer(at.slopes, cell * p.padded), move, p.padded)
    links = pointer(at.slopes, p.cells * p.padded)
    for k in range(p.links):
        rise = links[k] * move[p.link_parameter[k]]
        change[p.link_term[k]] = rise + change[p.link_term[k]] if k < p.locals else rise


@inner
def subtract_gradient(p: Problem, at: Point, pull: Floats, terms: int, right: Floats) -> None:
    """Subtract from `right` the gradient that the slopes `pull` of the first `terms` give."""
    for cell in range(p.cells):
        add_scaled(right, -pull[cell], pointer(at.slopes, cell * p.padded), p.padded)
    links = pointer(at.slopes, p.cells * p.padded)
    for k in range(p.locals + terms - p.cells):
        right[p.link_parameter[k]] -= links[k] * pull[p.link_term[k]]


@inner
def factorise(p: Problem, at: Point, s: Step) -> None:
    """Prepare `solve` for the parameters that are `floating`. `excess` is what D leaves out."""
    links = pointer(at.slopes, p.cells * p.padded)
    for j in range(p.size):
        curvature, least = at.curvature[j], LEAST_CURVATURE * p.precision[j]
        kept = curvature if curvature > least else least
        s.excess[j] = curvature - at.repeated[j] - kept
        s.diagonal[j] = kept + s.damping[j] + RIDGE * at.information[j] + 1e-200
    for k in range(p.locals, p.links):
        s.diagonal[p.link_parameter[k]] += at.weight[p.link_term[k]] * links[k] * links[k]
    for j in range(0, p.size, WIDTH):
        store(s.inverse, j, load(s.floating, j) / load(s.diagonal, j))
    for cell in range(p.cells):
        s.variance[cell] = 1 / at.weight[cell]
    for k in range(p.locals):
        s.variance[p.link_term[k]] += links[k] * links[k] * s.inverse[p.padded + k]

    order = p.cells if p.dual else p.shared
    stride = (order + WIDTH - 1) & -WIDTH
    clear(s.matrix, order * stride)
    for cell in range(p.cells):
        row = pointer(at.slopes, cell * p.padded)
        for j in range(0, p.padded, WIDTH):
            store(s.spare, j, load(row, j) * load(s.inverse if p.dual else s.floating, j))
        if p.dual:
            for other in range(cell, p.cells):
                slopes = pointer(at.slopes, other * p.padded)
                s.matrix[cell * stride + other] = dot(s.spare, slopes, p.padded)
            continue
        weight = 1 / s.variance[cell]
        for j in range(order):
            if s.spare[j] != 0:
                start = j & -WIDTH
                target = pointer(s.matrix, j * stride + start)
                add_scaled(target, weight * s.spare[j], pointer(s.spare, start), stride - start)

    # Gaussian elimination in the upper triangle, which leaves the inverse pivots on its diagonal.
    for j in range(order):
        row = pointer(s.matrix, j * stride)
        own = s.variance[j] if p.dual else s.diagonal[j]
        # What elimination leaves of a Gram matrix is negative only by rounding.
        inverse = 1 / (own + abs(row[j]))
        for k in range(j + 1, order):
            if row[k] != 0:
                start = k & -WIDTH
                target = pointer(s.matrix, k * stride + start)
                add_scaled(target, -row[k] * inverse, pointer(row, start), stride - start)
        row[j] = inverse


@inner
def solve(p: Problem, at: Point, s: Step, right: Floats, move: Floats) -> None:
    """Set `move` to `right` divided by M, and to 0 for parameters that are not floating."""
    order = p.cells if p.dual else p.shared
    stride = (order + WIDTH - 1) & -WIDTH
    vector = s.pull if p.dual else move
    # A first pass hands the local parameters' part of `right` on to the shared ones.
    for j in range(0, p.size, WIDTH):
        store(move, j, load(right, j) * load(s.inverse, j))
    if not p.dual:
        clear(move, p.padded)
    for last in range(1 if p.dual else 0, 2):
        set_scaled(s.spare, 1.0, right, p.size)
        through_cells = p.dual or p.locals > 0
        if through_cells:
            mean_changes(p, at, move, s.pull)
        if through_cells and not p.dual:
            for cell in range(p.cells):
                s.pull[cell] /= s.variance[cell]
            subtract_gradient(p, at, s.pull, p.cells, s.spare)
        if last and not p.dual:
            break
        if not p.dual:
            for j in range(0, p.padded, WIDTH):
                store(move, j, load(s.spare, j) * load(s.floating, j))
        for j in range(order):
            row = pointer(s.matrix, j * stride)
            ratio = vector[j] * row[j]
            for k in range(j + 1, order):
                vector[k] -= ratio * row[k]
        for j in range(order - 1, -1, -1):
            row, rest = pointer(s.matrix, j * stride), vector[j]
            for k in range(j + 1, order):
                rest -= row[k] * vector[k]
            vector[j] = rest * row[j]
        if p.dual:
            subtract_gradient(p, at, s.pull, p.cells, s.spare)
    for j in range(0 if p.dual else p.padded, p.size, WIDTH):
        store(move, j, load(s.spare, j) * load(s.inverse, j))
