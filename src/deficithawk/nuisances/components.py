"""A covariance of many yields as a few correlated components, and a variance for each."""

import numpy as np

from deficithawk.model.arrays import Floats

# More components would cost time at every strength. Leaving them out costs only power.
_MOST_SHARED = 24
# So does leaving out one with less than this share of the largest one's variance.
_LEAST_SHARE = 1e-4
# The range finder needs a few more probes than components.
_SPARE_PROBES = 8


def leading_components(deviations: Floats) -> tuple[Floats, Floats]:
    """A few rows whose squares make up most of the columns' covariance, and the variance left."""
    variances = (deviations**2).mean(axis=0)
    variances[variances < 1e-24] = 0
    # The probes meet the columns in an order that channels' names and empty bins do not change.
    varied = np.argsort(variances.astype(np.float32), kind="stable")[np.sum(variances == 0) :]
    widths = np.sqrt(variances[varied])
    scaled = deviations[:, varied] / widths / np.sqrt(len(deviations))
    probes = _MOST_SHARED + _SPARE_PROBES
    if scaled.shape[1] > probes:
        # A randomised range finder (Halko, Martinsson and Tropp, 2011), with fixed probes.
        basis = np.random.default_rng(0).standard_normal((probes, scaled.shape[1]))
        for _ in range(2):
            reached = _orthonormal(np.einsum("pc,kc->pk", basis, scaled))
            basis = np.einsum("pk,kc->pc", reached, scaled)
        values, vectors = np.linalg.eigh(np.einsum("pc,qc->pq", basis, basis))
        rows = np.einsum("pq,pc->qc", vectors, basis)
    else:
        values, vectors = np.linalg.eigh(np.einsum("kc,kd->cd", scaled, scaled))
        rows = (vectors * np.sqrt(np.maximum(values, 0))).T
    least = max(_LEAST_SHARE * values.max(initial=0), 1e-9)
    kept = np.flatnonzero(values > least)[::-1][:_MOST_SHARED]
    shared = np.zeros((len(kept), len(variances)))
    shared[:, varied] = rows[kept] * widths
    # A fixed sign, since an eigenvector has none.
    shared *= np.where(shared.sum(axis=1) < 0, -1.0, 1.0)[:, None]
    return shared, np.maximum(variances - (shared**2).sum(axis=0), 0)


def _orthonormal(rows: Floats) -> Floats:
    """Orthonormal rows that span the same space."""
    values, vectors = np.linalg.eigh(np.einsum("pk,qk->pq", rows, rows))
    kept = values > max(1e-13 * values.max(initial=0), 1e-300)
    return np.einsum("pq,pk->qk", vectors[:, kept] / np.sqrt(values[kept]), rows)
