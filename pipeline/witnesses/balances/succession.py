"""What a refit may change. It has seen a few thousand rows, and the model in use far more."""

import numpy as np

from pipeline.types import Floats, Records
from pipeline.witnesses.balances.model import Model
from pipeline.witnesses.balances.network import Network
from pipeline.witnesses.balances.state import COVARIANCE, SCALES, STATIC, BalanceState

NEW_LOADS = 0.25  # of the known range, beyond it
CONTRADICTED = 3.0  # times the misfit in use: a larger change in the standing imbalance is chance
INHERITED = 0.8


def knows_better(state: BalanceState, model: Model) -> bool:
    """Whether the model in use should stay. It never does once the plant is at new loads."""
    old, new = state.nodes["model"], model.nodes
    beyond = (new["loads"] - old["loads"]) * (-1, 1) > NEW_LOADS * np.diff(old["loads"])
    if beyond.any() or not (old["known"] & (old["rows"] >= new["rows"])).all():
        return False
    change = _standing(new, new["loads"]) - _standing(old, new["loads"])
    needless = change**2 > CONTRADICTED**2 * state.nodes["misfit"][:, None]
    return bool((old["rows"] > new["rows"]).all() or needless.any())


def _standing(nodes: Records, loads: Floats) -> Floats:
    """Nodes by loads: the imbalance that each model takes for normal."""
    gain, offset = nodes["gain"][:, STATIC], nodes["offset"][:, STATIC, None]
    standing: Floats = np.diff(gain) * loads + offset
    return standing


def seasoned(state: BalanceState, model: Model) -> Model:
    """The load changes that the old model allowed for may have left the history."""
    old, nodes = state.nodes["model"], model.nodes.copy()
    inherited = INHERITED * old["looseness"] * (old["rows"] >= nodes["rows"])[:, None, None]
    nodes["looseness"] = np.maximum(nodes["looseness"], inherited)
    return model._replace(nodes=nodes)


def sparing_faults(state: BalanceState, network: Network, model: Model) -> Model:
    """Keep the old limits where a fault stands: its unnoticed start is in the history."""
    streams, old = state.streams, state.nodes["model"]
    errors = (streams["own"] ** 2 > 4 * streams["variance"][:, :SCALES]).any(axis=1)
    kept = old["known"] & network.matrix[:, errors].any(axis=1)
    before = np.einsum("kii->ki", state.matrices[:SCALES, COVARIANCE])
    after = np.einsum("kii->ki", model.covariance)
    wider = kept & (after > before) & (before > 0)
    scale = np.sqrt(np.divide(before, after, out=np.ones_like(after), where=wider))
    nodes = model.nodes.copy()
    nodes[kept] = old[kept]
    return Model(nodes, model.covariance * scale[:, :, None] * scale[:, None, :], model.sigma)
