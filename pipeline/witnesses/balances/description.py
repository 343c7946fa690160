"""What the balances can and can't tell, in the user's words."""

import math

import numpy as np

from pipeline.order_statistics import quantile
from pipeline.types import Arrays, Floats, Records
from pipeline.witnesses.balances.network import Network, Structure, reconciled_sigma
from pipeline.witnesses.balances.state import SMOOTHING, STATIC
from pipeline.witnesses.interface import History

# By declared balance: left minus right, fitted as a line against the mean of the two sides.
STANDING = np.dtype(
    [(name, "f8") for name in ("rows", "mean", "low", "high", "offset", "gain", "scatter")]
)


def standing_imbalances(network: Network, history: History) -> Records:
    found = np.zeros(len(network.balances), STANDING)
    flows = network.as_flows(history.values[:, network.tags], history.follows, history.period)
    for index, balance in enumerate(network.balances):
        members = np.flatnonzero(network.declared[index])
        terms, tanks = flows[:, members], network.inventory[members]
        terms = terms[np.isfinite(terms).all(axis=1)] * network.declared[index, members]
        if len(terms) < 30 or network.hidden[index].any():
            continue
        imbalance = terms.sum(axis=1) + balance.constant
        load = np.abs(terms[:, ~tanks]).sum(axis=1) / 2
        found[index] = (len(terms), *_line(load, imbalance))
    return found


def _line(load: Floats, imbalance: Floats) -> tuple[float, ...]:
    centre, mean = load.sum() / len(load), imbalance.sum() / len(load)
    moves, errors = load - centre, imbalance - mean
    swing, scatter = (math.sqrt(each @ each / len(load)) for each in (moves, errors))
    gain = moves @ errors / (moves @ moves) if swing > 3 * scatter + 1e-9 * centre else 0.0
    errors -= gain * moves
    left = math.sqrt(errors @ errors / len(load))
    return mean, quantile(load, 0.02), quantile(load, 0.98), mean - gain * centre, gain, left


def sentences(network: Network, known: Structure, learned: Arrays) -> list[str]:
    """One entry for each declared balance."""
    standing, sigma = learned["standing"], learned.get("sigma", np.array([np.nan]))
    labels = {}
    if np.isfinite(sigma).all() and not network.inventory.any():
        widths = zip(network.names, 1.96 * reconciled_sigma(network, sigma), strict=True)
        labels = {name: f"{name} (reconciled to ±{width:.2g})" for name, width in widths}
    said = []
    for index, balance in enumerate(network.balances):
        parts = [_imbalance(standing[index], bool(network.hidden[index].any()))]
        for node in np.flatnonzero(network.merge[:, index]):
            parts += _lag(learned["nodes"][node])
        parts += _streams(known, {term.name for term in balance.terms}, labels)
        said.append(f"{balance.text}: {' '.join(parts)}")
    return said


def _imbalance(found: Records, unmeasured: bool) -> str:
    if unmeasured:
        return "it has an unmeasured stream, so by itself it can check nothing."
    if not found["rows"]:
        return "too few complete rows to tell its standing imbalance."
    low, high, offset, gain = found["low"], found["high"], found["offset"], found["gain"]
    scatter = f"with a scatter of {found['scatter']:.3g}."
    if low > 0 and abs(gain) * (high - low) > found["scatter"]:
        return (
            f"left minus right stands at {offset / low + gain:+.1%} of the flow at low load and "
            f"{offset / high + gain:+.1%} at high load (gain {gain:+.3g}, offset {offset:+.3g}), "
            f"{scatter}"
        )
    share = f" ({2 * found['mean'] / (low + high):+.1%} of the flow)" if high > 0 else ""
    return f"left minus right stands at {found['mean']:+.3g}{share}, {scatter}"


def _lag(node: Records) -> list[str]:
    if not node["dynamic"] or tuple(node["smoothing"]) != SMOOTHING:
        return []
    lead = int(np.abs(node["gain"][0] - node["gain"][STATIC]).argmax())
    sides = ("outflow follows its inflow", "inflow follows its outflow")
    return [f"Its {sides[lead]} with a lag."]


def _streams(known: Structure, members: set[str], labels: dict[str, str]) -> list[str]:
    lists = {
        "Redundant": known.redundant,
        "Not checked by any balance": known.unchecked,
        "Unmeasured but observable": known.observable,
        "Unobservable": known.unobservable,
    }
    parts = [
        f"{label}: {', '.join(mine)}."
        for label, names in lists.items()
        if (mine := [labels.get(name, name) for name in names if name in members])
    ]
    return parts + [
        f"The balances can't tell apart errors on {', '.join(group[:-1])} and {group[-1]}."
        for group in known.alike
        if members.intersection(group)
    ]
