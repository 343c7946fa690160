"""Parses a KPI's expression into postfix steps. Nothing in it is ever run as Python."""

import difflib
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from pipeline.errors import UserError

LONGEST_EXPRESSION = 10_000
DEEPEST_NESTING = 50
LONGEST_WINDOW = 366 * 86_400.0

UNARY = ("abs", "sqrt", "exp", "ln", "log10")
VARIADIC = ("min", "max")
STATISTICS = ("mean", "std", "lowest", "highest", "change")

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<word>[^\W\d][\w.]*)
      | (?P<quoted>'[^']*'|"[^"]*"|`[^`]*`)
      | (?P<sign>\*\*|\S)""",
    re.VERBOSE,
)


class Step(NamedTuple):
    """One step of an expression in postfix order: it takes `operands` values and leaves one."""

    operation: str  # "number", "name", "negate", an operator, or a function
    operands: int = 0
    number: float = 0.0  # a constant, or a window's seconds
    name: str = ""


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def parse(text: str, names: Collection[str]) -> list[Step]:
    """Raises `UserError` with the column of the mistake."""
    if len(text) > LONGEST_EXPRESSION:
        raise UserError(f"it is over {LONGEST_EXPRESSION} characters long. Split it into KPIs.")
    parser = _Parser(text, names)
    steps = list(parser.sum())
    parser.expect("", "an operator (+ - * / ^)")
    return steps


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        found = [_Token(m.lastgroup or "", m[0], m.start() + 1) for m in _TOKEN.finditer(text)]
        self._tokens = [_Token("end", "", len(text) + 1), *reversed(found)]
        self._names = names
        self._depth = 0

    def sum(self) -> Iterator[Step]:
        yield from self._product()
        while sign := self._accept("+", "-"):
            yield from self._product()
            yield Step(sign, 2)

    def expect(self, text: str, wanted: str) -> None:
        if self._tokens[-1].text != text:
            raise _unexpected(self._tokens[-1], wanted)
        self._tokens.pop()

    def _product(self) -> Iterator[Step]:
        yield from self._power()
        while sign := self._accept("*", "/"):
            yield from self._power()
            yield Step(sign, 2)

    def _power(self) -> Iterator[Step]:
        self._depth += 1
        if self._depth > DEEPEST_NESTING:
            raise UserError(f"it is nested over {DEEPEST_NESTING} deep. Split it into KPIs.")
        if sign := self._accept("-", "+"):
            yield from self._power()
            if sign == "-":
                yield Step("negate", 1)
        else:
            yield from self._operand()
            if self._accept("^", "**"):
                yield from self._power()
                yield Step("^", 2)
        self._depth -= 1

    def _operand(self) -> Iterator[Step]:
        token = self._tokens.pop()
        if token.kind == "number":
            yield Step("number", number=float(token.text))
        elif token.kind == "word" and self._accept("("):
            yield from self._call(token)
        elif token.kind in ("word", "quoted"):
            yield self._name(token)
        elif token.text == "(":
            yield from self.sum()
            self.expect(")", "')'")
        else:
            raise _unexpected(token, "a tag, a number or '('")

    def _call(self, function: _Token) -> Iterator[Step]:
        name = function.text
        if name not in UNARY + VARIADIC + STATISTICS:
            known = ", ".join(UNARY + VARIADIC + STATISTICS)
            raise UserError(f"column {function.column}: no function {name!r}. There are {known}.")
        yield from self.sum()
        if name in STATISTICS:
            self.expect(",", f"a window, as in {name}(flow, 10 min)")
            yield Step(name, 1, number=self._window())
        elif name in VARIADIC:
            if self._tokens[-1].text != ",":
                wanted = "a second value (over time, use lowest or highest)"
                raise _unexpected(self._tokens[-1], wanted)
            while self._accept(","):
                yield from self.sum()
                yield Step(name, 2)
        else:
            yield Step(name, 1)
        self.expect(")", "')'")

    def _window(self) -> float:
        token = self._tokens.pop()
        if token.kind != "number":
            raise _unexpected(token, "a window such as 30 s, 10 min, 8 h or 1 d")
        seconds = float(token.text) * SECONDS[self._accept(*SECONDS) or "s"]
        if not 0.001 <= seconds <= LONGEST_WINDOW:
            raise UserError(f"column {token.column}: a window lasts from 0.001 s to 366 d.")
        return seconds

    def _name(self, token: _Token) -> Step:
        name = token.text[1:-1] if token.kind == "quoted" else token.text
        if name not in self._names:
            near = difflib.get_close_matches(name, self._names, 1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise UserError(
                f"column {token.column}: {name!r} is no tag or earlier KPI of this asset.{hint} "
                "A name with spaces or signs goes in quotes."
            )
        return Step("name", name=name)

    def _accept(self, *texts: str) -> str | None:
        return self._tokens.pop().text if self._tokens[-1].text in texts else None


def _unexpected(token: _Token, wanted: str) -> UserError:
    found = repr(token.text) if token.text else "the end"
    return UserError(f"column {token.column}: expected {wanted}, but found {found}.")
