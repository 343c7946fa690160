"""The refinery paper's models: a Kalman filter on an ARMA fit, and DREDGE, with unity gain.

Khodabakhsh et al., "Multivariate Sensor Data Analysis for Oil Refineries" (2018). The outflow y and
the inflow x obey  y[k] + a₁ y[k−1] + … = b₀ x[k] + b₁ x[k−1] + …
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.types import Floats, Mask, Records
from pipeline.witnesses.balances.series import Series

ORDERS = (1, 2, 3)


class Arma(NamedTuple):
    a: Floats  # from a₁
    b: Floats  # from b₀
    variance: float  # of the equation's error


def fit_arma(series: Series, rows: Mask, unity_gain: bool) -> Arma | None:
    """Least squares at each order, and the order with the least BIC. None if rows are too few."""
    width = max(ORDERS) + 1
    whole = sliding_window_view(series.usable, width).all(axis=1) & rows[width - 1 :]
    whole &= sliding_window_view(series.follows, width)[:, 1:].all(axis=1)
    if (count := int(whole.sum())) < 30:
        return None
    x, y = (sliding_window_view(flow, width)[whole, ::-1] for flow in (series.sides * (1, -1)).T)
    fits = []
    for order in ORDERS:
        design, target = np.hstack([y[:, 1 : order + 1], x[:, : order + 1]]), y[:, 0]
        if unity_gain:
            # −Σa + Σb = 1 is met exactly by measuring every column from the first.
            rest = np.linalg.lstsq(design[:, 1:] - design[:, :1], target - design[:, 0])[0]
            theta = np.append(1 - rest.sum(), rest)
        else:
            theta = np.linalg.lstsq(design, target)[0]
        fits.append(Arma(-theta[:order], theta[order:], np.mean((target - design @ theta) ** 2)))
    return min(
        fits, key=lambda f: count * np.log(f.variance + 1e-300) + 2 * len(f.a) * np.log(count)
    )


def state_space(arma: Arma, noise: float) -> tuple[Floats, Floats]:
    """F and Q, for a state of the latest true outflows that is measured with variance `noise`."""
    F = np.eye(len(arma.a), k=-1)
    F[0] = -arma.a
    Q = np.zeros_like(F)
    Q[0, 0] = max(arma.variance - noise * float(1 + arma.a @ arma.a), 0.01 * arma.variance)
    return F, Q


def innovation_filter(model: Records, arma: Arma, noise: float) -> Records:
    """A copy of a node's model whose residual is minus the settled Kalman filter's innovation."""
    F, Q = state_space(arma, noise)
    P, gain = Q, np.zeros(len(F))
    for _ in range(200):
        # M = P Cᵀ (C P Cᵀ + R)⁻¹;  P ← F (I − M C) P Fᵀ + Q
        gain = P[:, 0] / (P[0, 0] + noise + 1e-300)
        P = F @ (P - np.outer(gain, P[0])) @ F.T + Q
    # The innovation is (A(q) y − B(q) x) / C(q), where C has the filter's own poles.
    c = np.poly(F - np.outer(F @ gain, np.eye(len(F))[0])).real[1:]
    order = len(c)
    model = model.copy()
    model["dynamic"] = True
    model["smoothing"] = 1.0
    model["feedback"][:order] = c
    model["gain"][0, 0] = arma.b[0]
    model["taps"][0, 0, :order] = (arma.b[0] * c - arma.b[1:]) / (1 + c.sum())
    model["taps"][0, 1, :order] = (c - arma.a) / (1 + c.sum())
    return model
