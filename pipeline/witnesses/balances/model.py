"""What is known of an asset's balances, before and after a fit."""

from typing import NamedTuple

import numpy as np

from pipeline.types import Floats, Records
from pipeline.witnesses.balances.network import Network
from pipeline.witnesses.balances.settings import Method
from pipeline.witnesses.balances.state import (
    AS_READ,
    CLEANED,
    COVARIANCE,
    MODEL,
    NOISE_CHANGED,
    RATES,
    SCALES,
    SMOOTHING,
    TRUEST,
    BalanceState,
)

# The variance of each moving average of white noise.
AVERAGING = np.array([rate / (2 - rate) + TRUEST**2 * (rate < 1) for rate in RATES])
# The imbalance allowed for each unit of load movement until a fit knows better. A tank's storage is
# measured, so only the timing of its readings is in doubt.
PRIOR_LOOSENESS, TANK_LOOSENESS = 1.5, 0.05


class Model(NamedTuple):
    nodes: Records  # of MODEL
    covariance: Floats  # scales by nodes by nodes
    sigma: Floats  # by stream


def prior(network: Network, sigma: Floats, method: Method) -> Model:
    """The balances as they are written, with nothing in them but the meters' noise."""
    flows = network.matrix * ~network.inventory
    noise = flows @ network.error_covariance(np.nan_to_num(sigma)) @ flows.T
    nodes = np.zeros(len(flows), MODEL)
    nodes["known"] = ~((network.matrix != 0) @ np.isnan(sigma))
    nodes["gain"] = nodes["signature"] = 1.0
    nodes["smoothing"] = SMOOTHING
    nodes["period"] = np.inf
    if method == "adaptive":
        nodes["looseness"] = PRIOR_LOOSENESS
        nodes["looseness"][network.is_tank] = TANK_LOOSENESS
        nodes["calm"] = np.sqrt(side_noise(network, sigma))
    return Model(nodes, AVERAGING[:, None, None] * noise, sigma)


def side_noise(network: Network, sigma: Floats) -> Floats:
    """Nodes by sides: the variance of the summed inflows, and of the summed outflows."""
    squares = (network.matrix * np.nan_to_num(sigma)) ** 2
    return np.stack([(squares * (network.side == side)).sum(axis=1) for side in range(2)], axis=1)


def install(model: Model, network: Network, state: BalanceState) -> None:
    """Put a model to use. The evidence stays, and so does the memory unless its filter changes."""
    nodes = state.nodes
    nodes["age"] *= (nodes["model"]["smoothing"] == model.nodes["smoothing"]).all(axis=1)
    nodes["memory"][:, AS_READ] = nodes["memory"][:, CLEANED]
    nodes["model"] = model.nodes
    stored = network.matrix * network.inventory * np.nan_to_num(model.sigma)
    nodes["level_noise"] = 2 * (stored**2).sum(axis=1)
    state.streams["sigma"] = model.sigma
    state.matrices[:SCALES, COVARIANCE] = model.covariance
    variances, axes = np.linalg.eigh(model.covariance[0])
    seen = variances > 1e-14 * variances.max(initial=0.0)
    state.axes[:] = (axes / np.sqrt(np.where(seen, variances, np.inf))).T
    state.solver["stale"] = NOISE_CHANGED
    state.solver["solved"] = False
