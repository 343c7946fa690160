"""Parse an expression into postfix steps. Light enough for `check` to import."""

import re
from collections.abc import Collection
from difflib import get_close_matches
from typing import NamedTuple

from pipeline.errors import UserError

LONGEST = 20_000  # characters
DEEPEST = 50
LONGEST_WINDOW = 366 * 86_400.0
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}

STEAM = {"h_water": 2, "h_steam": 2, "t_sat": 1, "p_sat": 1}
CONVERSIONS = ("bar", "degC", "kg_s", "kW")
FUNCTIONS = dict.fromkeys(("abs", "sqrt", "exp", "log", "ln", "log10", *CONVERSIONS), 1) | STEAM
VARIADIC = ("min", "max")
STATISTICS = ("mean", "std", "lowest", "highest", "change")

_SPACE = re.compile(r"\s*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_WORD = re.compile(r"[^\W\d][\w.]*")
_CALL = re.compile(r"([^\W\d][\w.]*)\s*\(")
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"|`[^`]*`")
_ENDS = re.compile(r"\s*($|[-+*/^=<>!,)])|\s+(and|or)\b")
_PHRASE = re.compile(r".+?(?=\s-|[+*/^=<>!,)]|\s+(and|or)\b|$)", re.DOTALL)
_COMPARISON = re.compile(r"[<>=!]=|[<>=]")
_SUM, _PRODUCT, _POWER = re.compile(r"[-+]"), re.compile(r"[*/]"), re.compile(r"\^|\*\*")
_OR, _AND, _NOT = (re.compile(rf"{word}(?![\w.])") for word in ("or", "and", "not"))
_OPEN, _CLOSE, _COMMA, _EQUALS = (re.compile(re.escape(sign)) for sign in "(),=")
_PER_TIME = re.compile(r"\)\s*/\s*dt\b")
_SPAN = re.compile(r"(s|min|h|d)(?![\w.])")


class Step(NamedTuple):
    """One step of an expression in postfix order: it takes `operands` values and leaves one."""

    operation: str  # "number", "name", "rate", "negate", an operator, or a function
    operands: int = 0
    number: float = 0.0  # a constant, or a window's seconds
    name: str = ""
    column: int = 0


class Dialect(NamedTuple):
    """What one use of the language allows."""

    stranger: str  # the message for an unknown name
    hint: str  # and how it ends, if a known name is near
    cure: str  # or if none is
    greedy: bool = True  # a bare name may hold spaces and signs: the longest known one wins
    windows: bool = False
    rates: bool = False
    logic: bool = False


_NO_TAG, _NEAR = '"{}" is not a tag', '; did you mean "{}"?'
EQUATION = Dialect(
    _NO_TAG, _NEAR, "; add the tag, or list the stream in reconciliation.unmeasured", rates=True
)
CONDITION = Dialect(_NO_TAG, _NEAR, " of this asset; add it under tags", logic=True)
FIGURE = Dialect(
    "{!r} is no tag or earlier KPI of this asset.",
    " Did you mean {!r}?",
    " A name with spaces or signs goes in quotes.",
    greedy=False,
    windows=True,
    logic=True,
)


def parse(text: str, names: Collection[str], dialect: Dialect) -> list[Step]:
    """Raises `UserError` with the column of the mistake.

    >>> [step.name or step.operation for step in parse("FT-1 > 2 * b", ["FT-1", "b"], CONDITION)]
    ['FT-1', 'number', 'b', '*', '>']
    """
    parser = _Parser(text, names, dialect)
    parser.expression()
    return parser.finish()


def parse_equation(text: str, names: Collection[str]) -> list[Step]:
    """The steps give left side minus right side."""
    parser = _Parser(text, names, EQUATION)
    parser.expression()
    column = parser.column
    parser.expect(_EQUALS, 'an operator or "="')
    parser.expression()
    if parser.sees(_EQUALS):
        raise parser.mistake('it has more than one "="; write "a = b" and "b = c" as two balances')
    return [*parser.finish(), Step("-", 2, column=column)]


def shorten(text: str, most: int = 80) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, text: str, names: Collection[str], dialect: Dialect) -> None:
        if len(text) > LONGEST:
            raise UserError(f"it is over {LONGEST} characters long; split it")
        self._text, self._names, self._dialect = text, names, dialect
        present = (name for name in names if name and name in text) if dialect.greedy else ()
        self._present = sorted(present, key=len, reverse=True)
        self._steps: list[Step] = []
        self._depth = 0
        self._skip_to(0)

    @property
    def column(self) -> int:
        return self._at + 1

    def sees(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        return pattern.match(self._text, self._at)

    def expect(self, pattern: re.Pattern[str], wanted: str) -> re.Match[str]:
        if not (found := self._take(pattern)):
            raise self._expected(wanted)
        return found

    def mistake(self, words: str) -> UserError:
        return UserError(f"column {self.column}: {words}")

    def finish(self) -> list[Step]:
        if self._at < len(self._text):
            raise self._expected("an operator (+ - * / ^)")
        return self._steps

    def expression(self) -> None:
        if not self._dialect.logic:
            return self._sum()
        self._conjunction()
        while found := self._take(_OR):
            self._conjunction()
            self._add("or", 2, found)
        return None

    def _conjunction(self) -> None:
        self._comparison()
        while found := self._take(_AND):
            self._comparison()
            self._add("and", 2, found)

    def _comparison(self) -> None:
        denials = []
        while "not" not in self._names and not self._bare_name() and (found := self._take(_NOT)):
            denials.append(found)
        self._sum()
        if found := self._take(_COMPARISON):
            self._sum()
            self._add("==" if found[0] == "=" else found[0], 2, found)
            if self.sees(_COMPARISON):
                raise self.mistake('comparisons don\'t chain; write "a < b and b < c"')
        for found in denials:
            self._add("not", 1, found)

    def _sum(self) -> None:
        self._product()
        while found := self._take(_SUM):
            self._product()
            self._add(found[0], 2, found)

    def _product(self) -> None:
        self._power()
        while found := self._take(_PRODUCT):
            self._power(number_first=found[0] == "/")
            self._add(found[0], 2, found)

    def _power(self, number_first: bool = False) -> None:
        """Where tags are named by numbers, a divisor or an exponent is still a number."""
        self._depth += 1
        if self._depth > DEEPEST:
            raise self.mistake(f"it is nested over {DEEPEST} deep; split it")
        if found := self._take(_SUM):
            self._power(number_first)
            if found[0] == "-":
                self._add("negate", 1, found)
        else:
            self._operand(number_first)
            if found := self._take(_POWER):
                self._power(number_first=True)
                self._add("^", 2, found)
        self._depth -= 1

    def _operand(self, number_first: bool) -> None:
        column, number = self.column, self.sees(_NUMBER)
        if number and self._dialect.greedy and not _ENDS.match(self._text, number.end()):
            number = None
        if number and (number_first or not self._bare_name()):
            self._skip_to(number.end())
            self._steps.append(Step("number", number=float(number[0]), column=column))
        elif not self._bare_name() and (call := self._take(_CALL)):
            self._call(call)
        elif not self._bare_name() and self._take(_OPEN):
            self.expression()
            self.expect(_CLOSE, "')'")
        else:
            self._steps.append(Step("name", name=self._name(), column=column))

    def _call(self, call: re.Match[str]) -> None:
        function, column = call[1], call.start() + 1
        if function == "d" and self._dialect.rates:
            self._steps.append(Step("rate", name=self._name(), column=column))
            self.expect(_PER_TIME, '")/dt"')
            return
        known = (*FUNCTIONS, *VARIADIC, *STATISTICS * self._dialect.windows)
        if function not in known:
            listed = ", ".join(known)
            raise UserError(f"column {column}: no function {function!r}. There are {listed}.")
        self.expression()
        if function in STATISTICS:
            self.expect(_COMMA, f"a window, as in {function}(flow, 10 min)")
            self._steps.append(Step(function, 1, number=self._window(), column=column))
        elif function in VARIADIC:
            if not self.sees(_COMMA):
                raise self._expected("a second value (over time, use lowest or highest)")
            while self._take(_COMMA):
                self.expression()
                self._add(function, 2, call)
        else:
            if FUNCTIONS[function] == 2:
                self.expect(_COMMA, f"a temperature, as in {function}(p, t)")
                self.expression()
            self._add("log" if function == "ln" else function, FUNCTIONS[function], call)
        self.expect(_CLOSE, "')'")

    def _window(self) -> float:
        number = self.expect(_NUMBER, "a window such as 30 s, 10 min, 8 h or 1 d")
        span = self._take(_SPAN)
        seconds = float(number[0]) * SECONDS[span[0] if span else "s"]
        if not 0.001 <= seconds <= LONGEST_WINDOW:
            raise UserError(f"column {number.start() + 1}: a window lasts from 0.001 s to 366 d.")
        return seconds

    def _bare_name(self) -> str | None:
        text, at = self._text, self._at
        fits = (name for name in self._present if text.startswith(name, at))
        return next((name for name in fits if _ENDS.match(text, at + len(name))), None)

    def _name(self) -> str:
        if name := self._bare_name():
            self._skip_to(self._at + len(name))
            return name
        quoted = self.sees(_QUOTED)
        found = quoted or self.sees(_PHRASE if self._dialect.greedy else _WORD)
        if not found or found[0][0] in "+-*/^=<>!,)":
            raise self._expected("a tag or a number")
        name = found[0][1:-1] if quoted else found[0].strip()
        if name not in self._names:
            raise self._stranger(name)
        self._skip_to(found.end())
        return name

    def _stranger(self, name: str) -> UserError:
        if (number := _NUMBER.match(name)) and name[number.end() :].strip() in self._names:
            return self.mistake(f'"{name}" needs a "*" after the number')
        dialect, near = self._dialect, get_close_matches(name[:200], self._names, 1)
        ending = dialect.hint.format(near[0]) if near else ""
        if not near or not (dialect.greedy or _WORD.fullmatch(near[0])):
            ending += dialect.cure
        return self.mistake(dialect.stranger.format(shorten(name)) + ending)

    def _expected(self, wanted: str) -> UserError:
        rest = self._text[self._at :]
        place = f'before "{shorten(rest, 30)}"' if rest else "at the end"
        return self.mistake(f"expected {wanted} {place}")

    def _add(self, operation: str, operands: int, found: re.Match[str]) -> None:
        self._steps.append(Step(operation, operands, column=found.start() + 1))

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := self.sees(pattern):
            self._skip_to(found.end())
        return found

    def _skip_to(self, place: int) -> None:
        space = _SPACE.match(self._text, place)
        self._at: int = space.end() if space else place
