"""An asset's equations, gathered from its balances, terms and equipment. Light, for `check`."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache

from msgspec.structs import replace

from pipeline.errors import UserError
from pipeline.expressions.linear import as_sum
from pipeline.expressions.syntax import EQUATION, Step, parse, parse_equation, shorten
from pipeline.expressions.units import Units
from pipeline.reconciliation.equipment import Flowsheet, quoted
from pipeline.spec import AssetSpec
from pipeline.witnesses.balances.parser import (
    MOST_BALANCES,
    Balance,
    balance_of,
    balance_problems,
    correlation_problems,
)

MOST_EQUATIONS = 1500  # with the terms
MOST_NAMES = 2000
MOST_CONSTANTS = 50
MOST_STEPS = 200_000  # of all equations, with their terms written out


class System:
    """The variables are the tags, the rates of tags, the constants and the unmeasured names.

    `problems` lists what is wrong, each line starting with its key; if any, the rest is unfit.
    """

    def __init__(self, spec: AssetSpec) -> None:
        self.spec, settings = spec, spec.reconciliation
        self.problems: list[str] = []
        self.texts = [("balances", text) for text in spec.balances]
        self.units = settings.units | {name: tag.unit for name, tag in spec.tags.items()}
        sheet = Flowsheet(spec.streams, self.units)
        for name, piece in spec.equipment.items():
            with self._noting(key := f"equipment.{name}"):
                self.texts += [(key, text) for text in sheet.equations(name, piece)]
        self.units |= sheet.unmeasured
        self.constants = list(settings.constants)
        self.unmeasured = list(dict.fromkeys([*settings.unmeasured, *sheet.unmeasured]))
        self.equations: list[list[Step]] = []
        self.terms: dict[str, list[Step]] = {}
        self._steps_left = MOST_STEPS
        if len(self.texts) + len(settings.terms) > MOST_EQUATIONS:
            self._too_many(MOST_EQUATIONS, "equations and terms")
        else:
            self._read()
        steps = [step for each in (*self.equations, *self.terms.values()) for step in each]
        self.used = {step.name for step in steps}
        moving = {step.name for step in steps if step.operation == "rate"}
        self.tags = [name for name in spec.tags if name in self.used]
        self.rates = [name for name in spec.tags if name in moving]
        hidden_rates = [rate_name(name) for name in self.unmeasured if name in moving]
        still = {step.name for step in steps if step.operation == "name"}
        self.unmeasured = [name for name in self.unmeasured if name in still] + hidden_rates
        self.variables = [*self.tags, *map(rate_name, self.rates), *self.constants]
        self.variables += self.unmeasured
        self.names = (*self.variables, *self.terms)
        if len(self.variables) > MOST_NAMES:
            self._too_many(MOST_NAMES, "names in its equations")
        if len(self.constants) > MOST_CONSTANTS:
            self._too_many(MOST_CONSTANTS, "constants")

    def _read(self) -> None:
        settings = self.spec.reconciliation
        known = dict.fromkeys([*self.spec.tags, *self.constants, *self.unmeasured])
        units = Units(self.units, settings.barometer)
        for name, text in settings.terms.items():
            self.terms[name] = [Step("number", number=1.0)]  # so that a mistake is reported once
            with self._noting(f"reconciliation.terms.{name}", text):
                self.terms[name] = self._written_out(units.convert(parse(text, known, EQUATION)))
            known[name] = None
        for key, text in self.texts:
            with self._noting(key, text):
                steps = units.convert(parse_equation(text, known), equation=True)
                self.equations.append(self._written_out(steps))

    def _written_out(self, steps: list[Step]) -> list[Step]:
        whole: list[Step] = []
        for step in steps:
            if step.operation == "rate" and step.name in (*self.terms, *self.constants):
                raise UserError(f"column {step.column}: d()/dt takes a tag")
            if step.operation == "name" and step.name in self.terms:
                whole += [each._replace(column=step.column) for each in self.terms[step.name]]
            else:
                whole.append(step)
            if len(whole) > self._steps_left:
                raise UserError(f"the equations have over {MOST_STEPS:,} steps; split the asset")
        self._steps_left -= len(whole)
        return whole

    def _too_many(self, most: int, what: str) -> None:
        self.problems.append(f"balances: an asset may have {most:,} {what} at most; split it")

    @contextmanager
    def _noting(self, key: str, text: str = "") -> Iterator[None]:
        try:
            yield
        except UserError as error:
            within = f'in "{shorten(text)}", ' if text else ""
            self.problems.append(f"{key}: {within}{error}")


def rate_name(name: str) -> str:
    return f"d({name})/dt"


def units_of(spec: AssetSpec) -> Units:
    units = {name: tag.unit for name, tag in spec.tags.items()}
    return Units(spec.reconciliation.units | units, spec.reconciliation.barometer)


def is_linear(spec: AssetSpec) -> bool:
    """Whether the compiled balance witness can do all that the asset asks."""
    settings = spec.reconciliation
    if spec.equipment or settings.terms or settings.constants:
        return False
    if not spec.balances:
        return True
    shares = frozenset(name for name, tag in spec.tags.items() if isinstance(tag.sigma, str))
    return _are_sums(tuple(spec.balances), frozenset((*spec.tags, *settings.unmeasured)), shares)


@lru_cache(maxsize=256)
def _are_sums(balances: tuple[str, ...], known: frozenset[str], shares: frozenset[str]) -> bool:
    """A balance that can't be read counts as one, and is refused by the checks for those."""
    for text in balances[: MOST_EQUATIONS + 1]:
        with suppress(UserError):
            totals = as_sum(parse_equation(text, known))
            if totals is None or any(name in shares for name, _ in totals):
                return False
    return True


def is_solved(spec: AssetSpec) -> bool:
    """Whether the asset's equations go through the general solver."""
    return bool(spec.reconciliation.publish and spec.balances) or not is_linear(spec)


def linear_part(spec: AssetSpec) -> AssetSpec:
    """The asset with its linear balances alone, for the witness that knows of lags and leaks."""
    if is_linear(spec):
        return spec
    kept = linear_balances(System(spec)).values()
    names = (term.name for balance in kept for term in balance.terms)
    unmeasured = tuple(dict.fromkeys(name for name in names if name not in spec.tags))
    settings = replace(spec.reconciliation, unmeasured=unmeasured, terms={}, constants={})
    return replace(spec, balances=tuple(map(_written, kept)), reconciliation=settings, equipment={})


def linear_balances(system: System) -> dict[int, Balance]:
    """By place among the equations; none if there are more than that witness takes."""
    kept: dict[int, Balance] = {}
    kinds: dict[str, bool] = {}  # whether each name is an inventory
    for place, steps in enumerate(system.equations):
        with suppress(UserError):
            totals = as_sum(steps)
            if totals is None or any(name in system.constants for name, _ in totals):
                continue
            balance = balance_of("", totals)
            if len({term.coefficient > 0 for term in balance.terms}) == 1:
                continue  # shares that add up to a whole neither lag nor leak
            if all(kinds.setdefault(name, rate) == rate for name, _, rate in balance.terms):
                kept[place] = balance
    return kept if len(kept) <= MOST_BALANCES else {}


def _written(balance: Balance) -> str:
    """As a user would write it, since `fit` shows it, and with no digit lost."""
    sides: dict[bool, list[str]] = {True: [], False: []}
    for name, coefficient, rate in balance.terms:
        factor = "" if abs(coefficient) == 1 else f"{abs(coefficient)!r} * "
        shown = name if name.isidentifier() else quoted(name)
        sides[coefficient > 0].append(factor + (rate_name(shown) if rate else shown))
    if balance.constant:
        sides[balance.constant > 0].append(repr(abs(balance.constant)))
    return " = ".join(" + ".join(side) for side in sides.values())


def equation_problems(spec: AssetSpec) -> list[str]:
    """Everything wrong with an asset's equations, each starting with the key that it is about."""
    settings = spec.reconciliation
    if is_linear(spec):
        problems = balance_problems(spec.balances, spec.tags, settings)
        return problems + list(_setting_problems(spec, set(settings.unmeasured)))
    system = System(spec)
    problems = [*system.problems, *_name_problems(system)]
    if not problems:
        problems += _unanswerable(system)
        problems += _setting_problems(spec, {*system.names} - {*spec.tags})
    return problems + list(correlation_problems(settings, spec.tags))


def _name_problems(system: System) -> Iterator[str]:
    settings, taken = system.spec.reconciliation, set(system.spec.tags)
    for key in ("unmeasured", "constants", "terms"):
        for name in dict.fromkeys(getattr(settings, key)):
            if name in taken:
                what = "a tag" if name in system.spec.tags else "declared twice"
                yield f'reconciliation.{key}: "{name}" is {what}; remove or rename it here'
            elif key != "terms" and name not in system.used and not system.problems:
                yield f'reconciliation.{key}: "{name}" is in no balance; remove it'
            taken.add(name)


def _unanswerable(system: System) -> list[str]:
    from pipeline.expressions.arrays import require_answer

    terms = system.spec.reconciliation.terms
    places = [(f"reconciliation.terms.{name}", text) for name, text in terms.items()]
    problems = []
    every = zip([*places, *system.texts], [*system.terms.values(), *system.equations], strict=True)
    for (key, text), steps in every:
        try:
            require_answer(steps)
            if not key.startswith("reconciliation") and not any(step.name for step in steps):
                raise UserError("there are only numbers; remove it")
        except UserError as error:
            problems.append(f'{key}: in "{shorten(text)}", {error}')
    return problems


def _setting_problems(spec: AssetSpec, others: set[str]) -> Iterator[str]:
    settings = spec.reconciliation
    for key in ("start", "units"):
        for name in getattr(settings, key).keys() - others:
            yield f'reconciliation.{key}: "{name}" is not an unmeasured name; list it, or remove it'
    if isinstance(settings.barometer, str) and settings.barometer not in spec.tags:
        yield f'reconciliation.barometer: "{settings.barometer}" is not a tag; add it under tags'
