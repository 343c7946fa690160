"""DBSCAN for a few dozen points. Importing scikit-learn's would stall polling for a second."""

import numpy as np

from pipeline.types import Floats, Indices

NOISE = -1


def dbscan(points: Floats, radius: float, least: int) -> Indices:
    """Each point's cluster, or `NOISE`. A core point has `least` points within `radius`."""
    squares = np.einsum("ij,ij->i", points, points)
    near = squares[:, None] + squares - 2 * points @ points.T <= radius**2
    core = near.sum(axis=1) >= least
    labels = np.full(len(points), NOISE)
    for seed in np.flatnonzero(core):
        if labels[seed] != NOISE:
            continue
        cluster = labels.max() + 1
        reached = near[seed]
        while (fresh := reached & (labels == NOISE)).any():
            labels[fresh] = cluster
            reached = near[fresh & core].any(axis=0)
    return labels
