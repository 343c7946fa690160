"""Learn from history the meters' noise, each node's model, and how well it holds."""

import numpy as np

from pipeline.order_statistics import quantile
from pipeline.types import Floats, Mask, Records
from pipeline.witnesses.balances import adaptive, arma
from pipeline.witnesses.balances.holdup import recall
from pipeline.witnesses.balances.model import AVERAGING, Model, prior, side_noise
from pipeline.witnesses.balances.network import Network
from pipeline.witnesses.balances.series import BLOCK, Series, signatures, smooth
from pipeline.witnesses.balances.settings import Method
from pipeline.witnesses.balances.spreads import measure, spread
from pipeline.witnesses.balances.state import RATES, SCALES, STATIC, VIEWS
from pipeline.witnesses.interface import History, Job

FEWEST_ROWS = 60
MOST_ROWS = 50_000
FOLDS = 3
# The variance of each moving average of the differences of white noise.
DIFFERENCING = np.array([2 * rate**2 / (2 - rate) for rate in RATES])


def node_histories(network: Network, history: History) -> Job[list[Series]]:
    values, follows = history.values[-MOST_ROWS:, network.tags], history.follows[-MOST_ROWS:]
    values, histories = network.as_flows(values, follows, history.period), []
    for node, constant in enumerate(network.constant):
        histories.append(Series.of(network.sides(node, values), constant, follows))
        yield
    return histories


def fit_model(
    network: Network, method: Method, history: History, histories: list[Series]
) -> Job[Model]:
    values, follows = history.values[-MOST_ROWS:], history.follows[-MOST_ROWS:]
    if len(values) < FEWEST_ROWS:
        return prior(network, network.sigma, method)
    sigma = network.sigma.copy()
    for stream in np.flatnonzero(np.isnan(sigma)):
        sigma[stream] = _noise(values[:, network.tags[stream]], follows)
        yield
    model = prior(network, _cap(sigma, network, histories, history.period), method)
    if method == "steady":
        return model
    model.nodes["period"], model.nodes["rows"] = history.period, len(values)
    held_out = np.full((len(histories), len(values)), np.nan)
    excess = np.zeros((SCALES, len(histories)))
    errors = network.error_covariance(np.nan_to_num(model.sigma))
    for node, series in enumerate(histories):
        if model.nodes["known"][node] and series.usable.sum() >= FEWEST_ROWS:
            fitted = model.nodes[node]
            residuals, moves = yield from _fit_node(network, method, model, node, series)
            held_out[node], rows = residuals[0], np.isfinite(residuals[0])
            reaching = _noise_rows(
                network, fitted["signature"], network.matrix[node], history.period
            )
            noises = np.vecdot(reaching @ errors, reaching)
            moving = moves.compress(rows, axis=1) if method == "adaptive" else None
            excess[:, node] = yield from _fit_spreads(
                fitted,
                residuals.compress(rows, axis=1),
                moving,
                noises,
                bool(network.is_tank[node]),
            )
            if method == "adaptive":
                _fit_reach(fitted, series.load[rows], excess[-1, node])
    seen = model.nodes["signature"][:, 0]
    reaching = _noise_rows(network, seen, network.matrix[:, None], history.period)
    for k, rows in enumerate(reaching.swapaxes(0, 1)):
        model.covariance[k] = rows @ errors @ rows.T + _correlated(excess[k], held_out, RATES[k])
        yield
    return model


def _noise(readings: Floats, follows: Mask) -> float:
    """From second differences, which a smooth process barely touches."""
    bends = np.diff(readings, 2)[follows[2:] & follows[1:-1]]
    bends = bends[np.isfinite(bends)]
    if len(bends) < FEWEST_ROWS // 2:
        bends = np.diff(readings[np.isfinite(readings)], 2)
    if len(bends) < FEWEST_ROWS // 2:
        return np.nan
    # A line that is mostly shut has its noise measured while it is open.
    moving = bends[bends != 0]
    while_open = spread(moving) / 2 if 10 < len(moving) < len(bends) else 0.0
    sigma = max(spread(bends), while_open) / np.sqrt(6)
    floor = 1e-6 * (float(np.nanmax(np.abs(readings))) or 1.0)
    return max(float(sigma * (1 + 1 / np.sqrt(len(bends)))), floor)


def _cap(sigma: Floats, network: Network, histories: list[Series], period: float) -> Floats:
    """What looks like a meter's noise but cancels in a balance was the process moving."""
    estimated = np.isnan(network.sigma)
    noise = np.nan_to_num(sigma) * np.where(network.inventory, np.sqrt(2) / period, 1.0)
    shares = np.ones(len(sigma))
    for row, series in zip(network.matrix, histories, strict=True):
        imbalance, parts = series.imbalance[series.usable], (row * noise) ** 2
        if len(imbalance) >= FEWEST_ROWS and parts[estimated].any():
            seen = spread(np.diff(imbalance)) ** 2 / 2
            share = max(1.2 * seen - parts[~estimated].sum(), 0.1 * seen) / parts[estimated].sum()
            # Only a meter that matters to this balance can be corrected by it.
            matters = estimated & (parts > 0.01 * parts.sum() * min(share, 1))
            shares[matters] = np.minimum(shares[matters], max(share, 1e-6))
    capped: Floats = sigma * np.sqrt(shares)
    return capped


def _fit_node(
    network: Network, method: Method, model: Model, node: int, series: Series
) -> Job[tuple[Floats, Floats]]:
    """Fit one node in place. Give, as views by rows, its residuals and how far its load moved.

    Each residual is from a fit that didn't see the row.
    """
    start: Records = model.nodes[node].copy()
    memories, moves = recall(start, series.sides, series.follows)
    # A tank's storage is measured, and a node with no lag has order zero: the balance itself.
    lead = adaptive.leading_side(series, memories) if not network.is_tank[node] else None

    def fit(rows: Mask) -> Records:
        if method == "adaptive":
            return adaptive.fit_node(start, series, memories, lead, rows)
        if method == "imb" or lead is None or network.constant[node]:
            return start
        found = arma.fit_arma(series, rows, unity_gain=method == "dredge")
        noise = side_noise(network, model.sigma)[node, 1]
        return arma.innovation_filter(start, found, noise) if found else start

    residuals = np.full((len(memories), VIEWS), np.nan)
    count = np.cumsum(series.usable)
    folds = count // min(BLOCK, count[-1] // 12) % FOLDS
    for fold in range(FOLDS):
        yield
        fitted = fit(series.usable & (folds != fold))
        own = memories if method == "adaptive" else recall(fitted, series.sides, series.follows)[0]
        np.copyto(residuals, series.residuals(fitted, own), where=(folds == fold)[:, None])
    yield
    model.nodes[node] = fit(series.usable)
    model.nodes["signature"][node] = signatures(model.nodes[node])
    if model.nodes["dynamic"][node] and series.settled.sum() >= FEWEST_ROWS:
        residuals[~series.settled] = np.nan
    return residuals.T, moves.T


def _fit_spreads(
    fitted: Records, residuals: Floats, moves: Floats | None, noises: Floats, tank: bool
) -> Job[Floats]:
    """Set one node's slack in place. Returns its excess variance at each scale."""
    excesses = np.zeros((VIEWS, SCALES))
    for view in range(VIEWS):
        yield
        moving = None if moves is None else moves[view]
        excesses[view], fitted["looseness"][view] = measure(
            residuals[view], moving, noises[view], tank
        )
    fitted["extra"] = np.maximum(noises + excesses - noises[0] - excesses[0], 0.0)
    excess: Floats = excesses[0]
    return excess


def _fit_reach(fitted: Records, load: Floats, excess: float) -> None:
    """Beyond the loads seen, doubt half of the learned gain, and let the unexplained part grow."""
    fitted["loads"] = quantile(load, 0.001), quantile(load, 0.999)
    unexplained = np.sqrt(excess) / (np.abs(load).max() + 1e-300)
    on_inflow, on_outflow = fitted["gain"][STATIC]
    fitted["reach"] = abs(on_outflow - on_inflow) / 2 + min(5 * unexplained, 0.05)


def _noise_rows(network: Network, seen: Floats, coefficients: Floats, period: float) -> Floats:
    """How much of each meter's noise reaches the evidence. `seen` ends in scales by sides."""
    flows = np.where(coefficients > 0, seen[..., :1], seen[..., 1:]) * np.sqrt(AVERAGING)[:, None]
    levels = np.sqrt(DIFFERENCING)[:, None] / period
    rows: Floats = coefficients * np.where(network.inventory, levels, flows)
    return rows


def _correlated(excess: Floats, residuals: Floats, rate: float) -> Floats:
    """The nodes' excess variances, with as much of their correlation as history can vouch for."""
    covariance = np.diag(excess)
    if len(nodes := np.flatnonzero(excess)) > 1:
        evidence = smooth(residuals[nodes], rate)
        evidence[np.isnan(evidence)] = 0.0
        evidence /= np.sqrt(np.vecdot(evidence, evidence))[:, None] + 1e-300
        looks = evidence.shape[1] * rate / 2
        trust = 0.9 * looks / (looks + 5 * len(nodes))
        correlation = trust * evidence @ evidence.T
        np.fill_diagonal(correlation, 1.0)
        covariance[nodes[:, None], nodes] = correlation * np.sqrt(
            excess[nodes, None] * excess[nodes]
        )
    return covariance
