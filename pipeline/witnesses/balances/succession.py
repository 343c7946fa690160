"""What a refit may change. It has seen a few thousand rows, and the model in use far more."""

import numpy as np

from pipeline.witnesses.balances.fitting import FEWEST_ROWS
from pipeline.witnesses.balances.model import Model
from pipeline.witnesses.balances.network import Network
from pipeline.witnesses.balances.series import Series
from pipeline.witnesses.balances.state import COVARIANCE, SCALES, BalanceState

NEW_LOADS = 0.25  # of the known range, beyond it
INHERITED = 0.8


def knows_better(state: BalanceState, model: Model) -> bool:
    """Whether the model in use should stay, as it must if a slow drift is not to be learned.

    It gives way only to a longer history, or once the plant is at new loads.
    """
    old, new = state.nodes["model"], model.nodes
    beyond = (new["loads"] - old["loads"]) * (-1, 1) > NEW_LOADS * np.diff(old["loads"])
    return bool(not beyond.any() and (old["known"] & (old["rows"] >= new["rows"])).all())


def needs_no_refit(state: BalanceState, histories: list[Series]) -> bool:
    """Whether the model in use would know better than any that these histories could give."""
    old = state.nodes["model"]
    for known, rows, (low, high), series in zip(
        old["known"], old["rows"], old["loads"], histories, strict=True
    ):
        load, margin = series.load[series.usable], NEW_LOADS * (high - low)
        if not (known and rows >= len(series.load) and len(load) >= FEWEST_ROWS):
            return False
        if low - load.min() > margin or load.max() - high > margin:
            return False
    return True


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
