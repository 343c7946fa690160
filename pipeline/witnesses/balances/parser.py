"""Read balances as users write them. Light enough for `check` to import."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from difflib import get_close_matches
from typing import NamedTuple

from pipeline.errors import UserError
from pipeline.witnesses.balances.settings import BalanceSettings

MOST_BALANCES = 200
LONGEST_BALANCE = 20_000

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(?![\w.])", re.ASCII)
_QUOTED = re.compile(r"'([^']+)'|\"([^\"]+)\"|`([^`]+)`")
_WORDS = re.compile(r".+?(?=\s-|[+*=)]|$)", re.DOTALL)
_NAME_ENDS = re.compile(r"\s*($|[-+*/=)])")
_RATE_OPENS = re.compile(r"d\s*\(\s*")
_RATE_CLOSES = re.compile(r"\)\s*/\s*dt\b")
_SYMBOLS = {symbol: re.compile(re.escape(symbol)) for symbol in "+-*/="}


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
    if len(text) > LONGEST_BALANCE:
        raise UserError(f"it is over {LONGEST_BALANCE} characters long; split it")
    reader = _Reader(text, names)
    left = list(reader.side(1.0))
    if not reader.take(_SYMBOLS["="]):
        raise reader.expected('"+", "-" or "="')
    right = list(reader.side(-1.0))
    if reader.take(_SYMBOLS["="]):
        raise UserError('it has more than one "="; write "a = b" and "b = c" as two balances')
    if reader.rest:
        raise reader.expected('"+" or "-"')
    return _collect(text, left + right)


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
            problems.append(f'balances: in "{_shorten(text)}", {error}')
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
    return problems + list(_correlation_problems(settings, tags))


def _correlation_problems(settings: BalanceSettings, tags: Collection[str]) -> Iterator[str]:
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


class _Reader:
    """Names may hold spaces, hyphens and digits, so the longest known name that fits wins."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self.rest = text.strip()
        self._names = names
        self._present = sorted((n for n in names if n and n in text), key=len, reverse=True)

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.rest):
            self.rest = self.rest[found.end() :].lstrip()
        return found

    def expected(self, what: str) -> UserError:
        place = f'before "{_shorten(self.rest)}"' if self.rest else "at the end"
        return UserError(f"expected {what} {place}")

    def side(self, direction: float) -> Iterator[Term]:
        sign = self._sign() or 1.0
        while sign:
            yield self._term(sign * direction)
            sign = self._sign()

    def _sign(self) -> float:
        return 1.0 if self.take(_SYMBOLS["+"]) else -1.0 if self.take(_SYMBOLS["-"]) else 0.0

    def _term(self, coefficient: float) -> Term:
        """A product of numbers and at most one name. A constant has the empty name."""
        name, inventory = "", False
        while True:
            if found := self._stream():
                if name:
                    raise UserError(f'"{name}" times "{found[0]}" is not linear; use a number')
                name, inventory = found
            else:
                coefficient *= self._number()
            while self.take(_SYMBOLS["/"]):
                coefficient /= self._divisor()
            if not self.take(_SYMBOLS["*"]):
                return Term(name, coefficient, inventory)

    def _stream(self) -> tuple[str, bool] | None:
        if name := self._name():
            return name, False
        if not self.take(_RATE_OPENS):
            return None
        if not (name := self._name()):
            raise self._unknown()
        if not self.take(_RATE_CLOSES):
            raise self.expected('")/dt"')
        return name, True

    def _name(self) -> str | None:
        for name in self._present:
            if self.rest.startswith(name) and _NAME_ENDS.match(self.rest, len(name)):
                self.rest = self.rest[len(name) :].lstrip()
                return name
        if not (quoted := self.take(_QUOTED)):
            return None
        if (name := quoted[0][1:-1]) not in self._names:
            raise self._not_a_tag(name)
        return name

    def _number(self) -> float:
        found = _NUMBER.match(self.rest)
        if not found or not _NAME_ENDS.match(self.rest, found.end()):
            raise self._unknown()
        self.take(_NUMBER)
        return float(found[0])

    def _divisor(self) -> float:
        found = self.take(_NUMBER)
        if not found or not float(found[0]):
            raise UserError("only a number other than 0 can divide")
        return float(found[0])

    def _unknown(self) -> UserError:
        if self.rest.startswith("("):
            return UserError("brackets can't group terms; give each term its own coefficient")
        words = _WORDS.match(self.rest)
        if not words or self.rest[0] in "+-*/=)":
            return self.expected("a tag or a number")
        name = words[0].strip()
        if (number := _NUMBER.match(name)) and name[number.end() :].strip() in self._names:
            return UserError(f'"{name}" needs a "*" after the number')
        return self._not_a_tag(name)

    def _not_a_tag(self, name: str) -> UserError:
        cure = "; add the tag, or list the stream in reconciliation.unmeasured"
        return UserError(f'"{_shorten(name)}" is not a tag{_hint(name, self._names) or cure}')


def _collect(text: str, terms: list[Term]) -> Balance:
    totals: dict[tuple[str, bool], float] = {}
    for name, coefficient, inventory in terms:
        totals[name, inventory] = totals.get((name, inventory), 0.0) + coefficient
    if not all(math.isfinite(x) and (not x or 1e-15 < abs(x) < 1e15) for x in totals.values()):
        raise UserError("a number is outside 1e-15 to 1e15; use other units")
    constant = totals.pop(("", False), 0.0)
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


def _shorten(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."
