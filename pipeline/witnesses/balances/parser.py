"""Read linear balances, and find their mistakes. Light enough for `check` to import."""

import math
from collections.abc import Collection, Iterator, Sequence
from difflib import get_close_matches
from functools import lru_cache
from typing import NamedTuple

from pipeline.errors import UserError
from pipeline.expressions.linear import CONSTANT, Sum, as_sum
from pipeline.expressions.syntax import parse_equation, shorten
from pipeline.witnesses.balances.settings import BalanceSettings

MOST_BALANCES = 200


class Term(NamedTuple):
    name: str
    coefficient: float  # negative on the right side
    inventory: bool  # the term is the tag's change per second


class Balance(NamedTuple):
    """The terms and the constant add up to left side minus right side."""

    text: str
    terms: tuple[Term, ...]
    constant: float


def parse_balance(text: str, names: Collection[str]) -> Balance:
    """Read one balance over the known names.

    >>> names = ["1FW-A", "spray", "drum level"]
    >>> parse_balance("1FW-A + 0.5 * spray = 20 * d(drum level)/dt", names).terms[2]
    Term(name='drum level', coefficient=-20.0, inventory=True)
    """
    return _parsed(text, tuple(names))


@lru_cache(maxsize=64)  # each is read to check it, again to use it, and again at a refit
def _parsed(text: str, names: tuple[str, ...]) -> Balance:
    if (totals := as_sum(parse_equation(text, names))) is None:
        raise UserError("it is not linear")
    return balance_of(text, totals)


def balance_problems(
    balances: Sequence[str], tags: Collection[str], settings: BalanceSettings
) -> list[str]:
    """Everything wrong with an asset's balances, each starting with the key that it is about."""
    if len(balances) > MOST_BALANCES:
        return [f"balances: {len(balances)} is over the limit of {MOST_BALANCES}; split the asset"]
    problems: list[str] = []
    terms: list[Term] = []
    for text in balances:
        try:
            terms += parse_balance(text, [*tags, *settings.unmeasured]).terms
        except UserError as error:
            problems.append(f'balances: in "{shorten(text)}", {error}')
    flows = {term.name for term in terms if not term.inventory}
    levels = {term.name for term in terms if term.inventory}
    if not problems:
        problems += [
            f'reconciliation.unmeasured: "{name}" is in no balance; remove it'
            for name in settings.unmeasured
            if name not in flows | levels | set(tags)
        ]
    problems += [
        f'balances: "{name}" is both a flow and an inventory; write d({name})/dt everywhere or not '
        "at all"
        for name in sorted(flows & levels)
    ]
    problems += [
        f'reconciliation.unmeasured: "{name}" is a tag; remove it here, and set in_service = false '
        "on the tag if its meter is out"
        for name in settings.unmeasured
        if name in tags
    ]
    return problems + list(correlation_problems(settings, tags))


def correlation_problems(settings: BalanceSettings, tags: Collection[str]) -> Iterator[str]:
    seen: set[frozenset[str]] = set()
    for first, second, _ in settings.correlations:
        for name in (first, second):
            if name not in tags:
                yield f'reconciliation.correlations: "{name}" is not a tag{_hint(name, tags)}'
        pair = frozenset((first, second))
        if first == second or pair in seen:
            yield (
                f'reconciliation.correlations: "{first}" with "{second}" is a repeat; '
                "list each pair of different meters once"
            )
        seen.add(pair)
    if not _possible(settings):
        yield "reconciliation.correlations: no errors can be correlated like this; weaken them"


def _possible(settings: BalanceSettings) -> bool:
    """Whether the correlation matrix is positive definite, by sparse elimination."""
    rows: dict[str, dict[str, float]] = {}
    for first, second, correlation in settings.correlations:
        if first != second:
            rows.setdefault(first, {first: 1.0})[second] = correlation
            rows.setdefault(second, {second: 1.0})[first] = correlation
    while rows:
        name, row = rows.popitem()
        pivot = row.pop(name)
        if pivot < 1e-9:
            return False
        for one in row:
            del rows[one][name]
            for other in row:
                rows[one][other] = rows[one].get(other, 0.0) - row[one] * row[other] / pivot
    return True


def balance_of(text: str, totals: Sum) -> Balance:
    if not all(math.isfinite(x) and (not x or 1e-15 < abs(x) < 1e15) for x in totals.values()):
        raise UserError("a number is outside 1e-15 to 1e15; use other units")
    constant = totals.pop(CONSTANT, 0.0)
    for (name, _), coefficient in totals.items():
        if not coefficient:
            raise UserError(f'"{name}" cancels out; remove it')
    if len(totals) < 2:
        raise UserError("there are fewer than two streams; use min and max to bound one tag")
    kept = (Term(name, total, inventory) for (name, inventory), total in totals.items())
    return Balance(text, tuple(kept), constant)


def _hint(name: str, names: Collection[str]) -> str:
    nearest = get_close_matches(name[:200], names, n=1)
    return f'; did you mean "{nearest[0]}"?' if nearest else ""
