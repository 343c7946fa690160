"""An asset's balances as matrices, and what their structure lets us know."""

from typing import NamedTuple

import numpy as np

from pipeline.errors import UserError
from pipeline.reconciliation.system import linear_part
from pipeline.spec import AssetSpec
from pipeline.types import Floats, Indices, Mask
from pipeline.witnesses.balances.parser import Balance, balance_problems, parse_balance

ROUNDING = 1e-9
LIMITS = [("min", "f8"), ("max", "f8")]


class Network:
    """The declared balances, and the independent *nodes* that can be tested.

    A node is a declared balance, or several merged so that their unmeasured streams cancel. It
    reads `matrix @ streams + constant = 0`, with inflows positive and an inventory as its rate.
    """

    def __init__(self, spec: AssetSpec) -> None:
        spec = linear_part(spec)
        settings = spec.reconciliation
        if problems := balance_problems(spec.balances, spec.tags, settings):
            raise UserError("\n".join(problems))
        known = [*spec.tags, *settings.unmeasured]
        self.balances = [parse_balance(text, known) for text in spec.balances]
        kinds = {term.name: term.inventory for each in self.balances for term in each.terms}
        self.names = [name for name in spec.tags if name in kinds]
        self.unmeasured = list(dict.fromkeys(settings.unmeasured))
        self.tags: Indices = np.flatnonzero([name in kinds for name in spec.tags])
        self.inventory: Mask = np.array([kinds[name] for name in self.names], bool)
        self.sigma: Floats = np.array([spec.tags[n].fixed_sigma or np.nan for n in self.names])
        self.limits = np.array(
            [
                (-np.inf if tag.min is None else tag.min, np.inf if tag.max is None else tag.max)
                for tag in spec.tags.values()
            ],
            LIMITS,
        )
        self.pairs = [
            (self.names.index(first), self.names.index(second), correlation)
            for first, second, correlation in settings.correlations
            if first in kinds and second in kinds
        ]
        self.declared = _coefficients(self.balances, self.names)
        self.hidden = _coefficients(self.balances, self.unmeasured)
        self.merge = self._merge()
        self.matrix = _product(self.merge, self.declared)
        self.is_tank: Mask = np.count_nonzero(self.matrix[:, self.inventory], axis=1) > 0
        self.side: Indices = np.where(self.inventory, 2, self.matrix < 0)
        self.constant = self.merge @ np.array([each.constant for each in self.balances])
        self.factors: list[dict[int, float]] = [  # of each node, by tag
            dict(zip(self.tags[row != 0].tolist(), row[row != 0].tolist(), strict=True))
            for row in self.matrix
        ]

    def _merge(self) -> Floats:
        """Nodes by declared balances: Gaussian elimination of the unmeasured streams."""
        # A tank's balance may be written either way round: what it stores counts as an outflow.
        stored = self.declared[:, self.inventory].sum(axis=1)
        merge = np.diag(np.where(stored > 0, -1.0, 1.0))
        for stream in self.hidden.T:
            column = _product(merge, stream)
            if column.any():
                pivot = int(np.abs(column).argmax())
                merge = np.delete(merge - np.outer(column / column[pivot], merge[pivot]), pivot, 0)
        return merge[_independent(_product(merge, self.declared))]

    def as_flows(self, values: Floats, follows: Mask, period: float) -> Floats:
        """Rows by streams, with each inventory as its rate."""
        if not self.inventory.any():
            return values
        rates = np.diff(values, axis=0, prepend=np.nan) / period
        return np.where(self.inventory, np.where(follows[:, None], rates, np.nan), values)

    def sides(self, node: int, values: Floats) -> Floats:
        """Rows by (inflow, minus outflow, minus storage), from rows by streams."""
        row, side = self.matrix[node], self.side[node]
        members = [(side == each) & (row != 0) for each in range(3)]
        return np.column_stack([values[:, chosen] @ row[chosen] for chosen in members])

    def error_covariance(self, sigma: Floats) -> Floats:
        covariance = np.diag(sigma**2)
        for first, second, correlation in self.pairs:
            shared = correlation * sigma[first] * sigma[second]
            covariance[first, second] = covariance[second, first] = shared
        return covariance

    def neighbours(self, tag: int) -> list[int]:
        """The other tags that share a node with this one."""
        return sorted({other for node in self.factors if tag in node for other in node} - {tag})

    def sums_with(self, tag: int) -> list[dict[int, float]]:
        """The factors of the tag's nodes that have neither a tank nor a constant."""
        nodes = zip(self.factors, self.is_tank.tolist(), self.constant.tolist(), strict=True)
        return [node for node, tank, constant in nodes if tag in node and not (tank or constant)]


class Structure(NamedTuple):
    redundant: list[str]  # meters that the others can check and stand in for
    unchecked: list[str]  # meters that they can't
    observable: list[str]  # streams without a meter that follow from the others
    unobservable: list[str]
    alike: list[list[str]]  # meters whose errors open the balances in the same way


def structure(network: Network, out_of_service: frozenset[str] = frozenset()) -> Structure:
    """Classify the streams. A meter out of service counts as an unmeasured stream."""
    names = np.array(network.names + network.unmeasured, str)
    matrix = np.hstack([network.declared, network.hidden])
    matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    matrix /= np.linalg.norm(matrix, axis=0)
    unknown = np.isin(names, [*out_of_service, *network.unmeasured])
    inverse = np.linalg.pinv(matrix[:, unknown], ROUNDING)
    observable = np.diag(inverse @ matrix[:, unknown]) > 1 - ROUNDING
    signatures = matrix - matrix[:, unknown] @ inverse @ matrix
    lengths = np.linalg.norm(signatures, axis=0)
    redundant = ~unknown & (lengths > ROUNDING)
    directions = signatures[:, redundant] / lengths[redundant]
    parallel = np.abs(directions.T @ directions) > 1 - ROUNDING
    groups = dict.fromkeys(tuple(names[redundant][row].tolist()) for row in parallel)
    return Structure(
        redundant=names[redundant].tolist(),
        unchecked=names[~unknown & ~redundant].tolist(),
        observable=names[unknown][observable].tolist(),
        unobservable=names[unknown][~observable].tolist(),
        alike=[list(group) for group in groups if len(group) > 1],
    )


def reconciled_sigma(network: Network, sigma: Floats) -> Floats:
    """The standard deviation of each flow once reconciled, from V − V Aᵀ (A V Aᵀ)⁻¹ A V."""
    V, A = network.error_covariance(sigma), network.matrix
    left = V - V @ A.T @ np.linalg.pinv(A @ V @ A.T) @ A @ V
    return np.sqrt(np.maximum(np.diag(left), 0.0))


def _coefficients(balances: list[Balance], names: list[str]) -> Floats:
    columns = {name: column for column, name in enumerate(names)}
    matrix = np.zeros((len(balances), len(names)))
    for row, balance in enumerate(balances):
        for term in balance.terms:
            if term.name in columns:
                matrix[row, columns[term.name]] = term.coefficient
    return matrix


def _product(left: Floats, right: Floats) -> Floats:
    """A matrix product in which what should cancel is exactly zero."""
    product = left @ right
    return np.where(np.abs(product) > ROUNDING * (np.abs(left) @ np.abs(right)), product, 0.0)


def _independent(matrix: Floats) -> list[int]:
    """The rows that don't follow from earlier ones, as an overall balance does from its parts."""
    kept: list[int] = []
    basis = np.zeros((0, matrix.shape[1]))
    for index, row in enumerate(matrix):
        rest = row - basis.T @ (basis @ row)
        if (length := np.linalg.norm(rest)) > ROUNDING * np.linalg.norm(row):
            basis = np.vstack([basis, rest / length])
            kept.append(index)
    return kept
