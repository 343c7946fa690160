"""Ready-made equipment: streams and what joins them, written out as equations."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

from msgspec import Meta, Struct

from pipeline.errors import UserError
from pipeline.expressions.units import unit_of

Given = str | Annotated[float, Meta(ge=-1e30, le=1e30)]
Names = tuple[str, ...]

_KEYS = {
    "mixer": ("inlets", "outlets"),
    "splitter": ("inlets", "outlets"),
    "attemperator": ("inlets", "outlets"),
    "exchanger": ("hot", "cold"),
    "drum": ("inlets", "outlets"),
    "saturated": ("p", "t"),
}
_HEATED = ("exchanger", "drum")


class StreamSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A stream between pieces of equipment. Each value is a tag, another name, or a number."""

    flow: Annotated[Given, Meta(description="Mass flow, kg/s; unmeasured if left out.")] = ""
    p: Annotated[Given, Meta(description="Pressure, bar absolute; water and steam need it.")] = ""
    t: Annotated[Given, Meta(description="Temperature, °C; unmeasured if left out.")] = ""
    fluid: Annotated[
        Literal["water", "steam", "saturated_water", "saturated_steam"],
        Meta(description="Which steam table gives its enthalpy."),
    ] = "water"
    cp: (
        Annotated[Given, Meta(description="Heat capacity, kJ/(kg K), for any other fluid.")] | None
    ) = None


class EquipmentSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A piece of equipment, whose mass and energy balances are written for you."""

    kind: Annotated[
        Literal["mixer", "splitter", "attemperator", "exchanger", "drum", "saturated"],
        Meta(description="What it is."),
    ]
    inlets: Annotated[Names, Meta(description="The streams that enter.")] = ()
    outlets: Annotated[Names, Meta(description="The streams that leave.")] = ()
    hot: Annotated[Names, Meta(description="An exchanger's hot inlet, then its outlet.")] = ()
    cold: Annotated[Names, Meta(description="An exchanger's cold inlet, then its outlet.")] = ()
    duty: Annotated[
        str, Meta(description="An expression for an exchanger's or a drum's heat, in kW.")
    ] = ""
    p: Annotated[str, Meta(description="A saturated pair's pressure tag.")] = ""
    t: Annotated[str, Meta(description="A saturated pair's temperature tag.")] = ""


class Flowsheet:
    """Writes equations, and notes the unmeasured names that it makes up, with their units."""

    def __init__(self, streams: Mapping[str, StreamSettings], units: Mapping[str, str]) -> None:
        self._streams, self._units = streams, units
        self.unmeasured: dict[str, str] = {}

    def equations(self, name: str, piece: EquipmentSettings) -> list[str]:
        """Raises `UserError` if the piece is described wrongly."""
        self._vet(piece)
        if piece.kind == "saturated":
            return [f"{self._in('degC', piece.t)} = t_sat({self._in('bar', piece.p)})"]
        if piece.kind not in _HEATED:
            return list(self._junction(piece))
        duty = self._made_up(f"{name}.duty", "kW")
        known = [f"{duty} = {piece.duty}"] if piece.duty else []
        if piece.kind == "drum":
            gained = f"{self._heat(piece.inlets)} + {duty} = {self._heat(piece.outlets)}"
            return [self._mass(piece.inlets, piece.outlets), gained, *known]
        (hot_in, hot_out), (cold_in, cold_out) = sides = piece.hot, piece.cold
        return [
            *(self._mass((a,), (b,)) for a, b in sides if self._flow(a) != self._flow(b)),
            f"{duty} = {self._heat((hot_in,))} - {self._heat((hot_out,))}",
            f"{duty} = {self._heat((cold_out,))} - {self._heat((cold_in,))}",
            *known,
        ]

    def _vet(self, piece: EquipmentSettings) -> None:
        needed = _KEYS[piece.kind]
        allowed = (*needed, "kind", *("duty",) * (piece.kind in _HEATED))
        for key in piece.__struct_fields__:
            if key in needed and not getattr(piece, key):
                raise UserError(f"a {piece.kind} needs {' and '.join(needed)}; add {key}")
            if key not in allowed and getattr(piece, key):
                raise UserError(f"a {piece.kind} has no {key}; remove it")
        if piece.kind == "exchanger" and not len(piece.hot) == len(piece.cold) == 2:
            raise UserError("give hot and cold two streams each: the inlet, then the outlet")
        if piece.kind == "splitter" and len(piece.inlets) > 1:
            raise UserError("a splitter has one inlet; put a mixer before it")
        streams = (*piece.inlets, *piece.outlets, *piece.hot, *piece.cold)
        for stream in streams:
            if stream not in self._streams:
                raise UserError(f'there is no stream "{stream}"; add it under streams')
            if streams.count(stream) > 1:
                raise UserError(f'the stream "{stream}" is listed twice; list it once')

    def _junction(self, piece: EquipmentSettings) -> Iterator[str]:
        yield self._mass(piece.inlets, piece.outlets)
        if piece.kind != "splitter":
            yield f"{self._heat(piece.inlets)} = {self._heat(piece.outlets)}"
        alike = (*piece.inlets, *piece.outlets) if piece.kind == "splitter" else piece.outlets
        if piece.kind == "splitter" and all(self._streams[each].t == "" for each in alike):
            return
        for other in alike[1:]:
            yield f"{self._enthalpy(alike[0])} = {self._enthalpy(other)}"

    def _mass(self, inlets: Names, outlets: Names) -> str:
        return " = ".join(" + ".join(map(self._flow, side)) for side in (inlets, outlets))

    def _heat(self, streams: Names) -> str:
        return " + ".join(f"{self._flow(each)} * {self._enthalpy(each)}" for each in streams)

    def _flow(self, name: str) -> str:
        flow = self._streams[name].flow
        return self._made_up(f"{name}.flow", "kg/s") if flow == "" else self._in("kg_s", flow)

    def _enthalpy(self, name: str) -> str:
        stream = self._streams[name]
        if stream.cp is None and stream.p == "":
            raise UserError(f'the stream "{name}" needs p, or cp if it is not water or steam')
        if stream.cp is None and stream.fluid.startswith("saturated"):
            if stream.t != "":
                raise UserError(f'"{name}" is saturated; move its t to a piece of that kind')
            t = f"t_sat({self._in('bar', stream.p)})"
        else:
            t = self._made_up(f"{name}.t", "degC") if stream.t == "" else self._in("degC", stream.t)
        if stream.cp is not None:
            return f"({self._in('', stream.cp)} * {t})"
        return f"h_{stream.fluid.removeprefix('saturated_')}({self._in('bar', stream.p)}, {t})"

    def _in(self, conversion: str, given: str | float) -> str:
        """A name with no unit is taken to be in the one that is wanted."""
        if not isinstance(given, str):
            return f"({given:.17e})"
        unit = self._units.get(given, "")
        plain = not (conversion and unit) or unit_of(unit) == (conversion, 1.0, 0.0, False)
        return quoted(given) if plain else f"{conversion}({quoted(given)})"

    def _made_up(self, name: str, unit: str) -> str:
        self.unmeasured[name] = unit
        return quoted(name)


def quoted(name: str) -> str:
    mark = next((mark for mark in "'`\"" if mark not in name), "")
    return f"{mark}{name}{mark}"
