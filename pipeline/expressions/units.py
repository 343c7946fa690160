"""Turn `bar(tag)`, `degC(tag)`, `kg_s(tag)` and `kW(tag)` into arithmetic, by the tag's unit."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pipeline.errors import UserError
from pipeline.expressions.syntax import CONVERSIONS, Step

ATMOSPHERE = 1.01325  # bar
_POUND, _PSI, _BTU = 0.45359237, 0.06894757293168, 1.05505585262


class Unit(NamedTuple):
    target: str  # the conversion that takes it
    factor: float
    offset: float = 0.0
    gauge: bool = False


_PRESSURES = {"bar": 1.0, "mbar": 1e-3, "pa": 1e-5, "hpa": 1e-3, "kpa": 1e-2, "mpa": 10.0}
_PRESSURES |= {"psi": _PSI, "atm": ATMOSPHERE, "inhg": 0.0338638866667, "mmhg": 1.33322387e-3}
_PRESSURES |= {"torr": 1.33322368e-3, "kg/cm2": 0.980665, "kgf/cm2": 0.980665}
_DRAUGHTS = {"inwc": 2.49089e-3, "inh2o": 2.49089e-3, "mmwc": 9.80665e-5, "mmh2o": 9.80665e-5}
_MASSES = {"g": 1e-3, "kg": 1.0, "t": 1e3, "lb": _POUND, "klb": 1e3 * _POUND}
_TIMES = {"s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0, "d": 86400.0}
_TIMES |= {"day": 86400.0}
_POWERS = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "kj/s": 1.0, "mj/h": 1 / 3.6, "gj/h": 1e3 / 3.6}
_POWERS |= {"btu/h": _BTU / 3600, "mmbtu/h": _BTU / 3.6e-3, "mmbtu/hr": _BTU / 3.6e-3}
ARGUMENTS: dict[str, tuple[str, ...]] = {"t_sat": ("bar",), "p_sat": ("degC",)}
ARGUMENTS |= dict.fromkeys(("h_water", "h_steam"), ("bar", "degC"))
_RESULTS = {"t_sat": "degC", "p_sat": "bar"}

UNITS = {
    **{
        name + end: Unit("bar", factor, gauge=end in ("g", "gauge"))
        for name, factor in _PRESSURES.items()
        for end in ("", "a", "abs", "g", "gauge")
        if name + end != "psi"  # as often gauge as absolute
    },
    **{name: Unit("bar", factor, gauge=True) for name, factor in _DRAUGHTS.items()},
    **dict.fromkeys(("c", "degc", "celsius"), Unit("degC", 1.0)),
    **dict.fromkeys(("f", "degf", "fahrenheit"), Unit("degC", 1 / 1.8, -32 / 1.8)),
    **dict.fromkeys(("k", "degk", "kelvin"), Unit("degC", 1.0, -273.15)),
    **{
        f"{mass}/{time}": Unit("kg_s", kilograms / seconds)
        for mass, kilograms in _MASSES.items()
        for time, seconds in _TIMES.items()
    },
    "kpph": Unit("kg_s", _POUND / 3.6),
    **{name: Unit("kW", factor) for name, factor in _POWERS.items()},
}
_EXAMPLES = {
    "bar": "bar, barg, kPa, MPa, psia, psig or inHg",
    "degC": "degC, degF or K",
    "kg_s": "kg/s, kg/h, t/h, lb/h or klb/h",
    "kW": "kW, MW, GJ/h or MMBtu/h",
}


def unit_of(text: str) -> Unit | None:
    """However it is spelled.

    >>> unit_of("DEG F") == unit_of("°F"), unit_of("bar(g)").gauge
    (True, True)
    """
    return UNITS.get(re.sub(r"[\s°º()._]", "", text.replace("²", "2")).lower())


def summed_unit(text: str) -> tuple[str, float] | None:
    """What a rate adds up to, and the seconds in its unit of time.

    >>> summed_unit("t/h"), summed_unit("MW"), summed_unit("bar")
    (('t', 3600.0), ('MWh', 3600.0), None)
    """
    amount, _, time = text.rpartition("/")
    if amount and time.strip().lower() in _TIMES:
        return amount.strip(), _TIMES[time.strip().lower()]
    return (f"{text}h", 3600.0) if text.lower() in ("w", "kw", "mw") else None


class Units(NamedTuple):
    """An asset's units by name, and its barometer: a tag, or bar."""

    of: Mapping[str, str]
    barometer: str | float = ATMOSPHERE

    def convert(self, steps: Sequence[Step], equation: bool = False) -> list[Step]:
        """Expand the conversions.

        A name that stands alone as a steam function's argument is converted unasked, and so is
        one that an equation sets equal to `t_sat` or `p_sat`.
        """
        stack: list[list[Step]] = []
        for place, step in enumerate(steps, 1):
            operands = [stack.pop() for _ in range(step.operands)][::-1]
            if step.operation in CONVERSIONS:
                stack.append(self._converted(operands[0], step.operation, step.column))
                continue
            targets = ARGUMENTS.get(step.operation, ())
            if equation and place == len(steps):
                targets = tuple(_RESULTS.get(side[-1].operation, "") for side in operands[::-1])
            for at, (operand, target) in enumerate(zip(operands, targets, strict=False)):
                if target and len(operand) == 1 and self.of.get(operand[0].name):
                    operands[at] = self._converted(operand, target, operand[0].column)
            joined = operands[0] if operands else []
            joined += [*(operands[1] if operands[1:] else ()), step]
            stack.append(joined)
        return stack[0]

    def _converted(self, operand: list[Step], target: str, column: int) -> list[Step]:
        if len(operand) > 1 or operand[0].operation != "name":
            raise UserError(f"column {column}: {target}() takes one tag, and goes by its unit")
        name = operand[0].name
        unit = unit_of(text := self.of.get(name, ""))
        if unit is None or unit.target != target:
            has = f'is in "{text}", which can\'t be converted' if text else "has no unit"
            raise UserError(
                f'column {column}: "{name}" {has}; give it a unit such as {_EXAMPLES[target]}'
            )
        steps = list(operand)
        for operation, number, idle in (("*", unit.factor, 1), ("+", unit.offset, 0)):
            if number != idle:
                steps += [Step("number", number=number), Step(operation, 2, column=column)]
        if unit.gauge:
            steps += [*self._atmosphere(name, column), Step("+", 2, column=column)]
        return steps

    def _atmosphere(self, gauge: str, column: int) -> list[Step]:
        if not isinstance(self.barometer, str):
            return [Step("number", number=self.barometer)]
        if self.barometer == gauge:
            raise UserError(f'column {column}: the barometer "{gauge}" needs an absolute unit')
        return self._converted([Step("name", name=self.barometer, column=column)], "bar", column)
