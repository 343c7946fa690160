"""What a tag's name says of its part in a control loop.

Only the end of a name counts, and only words that can mean nothing else: a sensor that is taken
for a setpoint goes unchecked, which is worse than the reverse.
"""

import re
from typing import Literal

Role = Literal["setpoint", "output"]

_ENDINGS: dict[Role | None, str] = {
    None: "pv, process value, process variable, meas, measured value, actual value, istwert",
    "setpoint": "sp, wsp, rsp, lsp, spt, stpt, setp, setpt, set pt, setpoint, set point, "
    "set value, sollwert",
    "output": "op, cmd, command, control signal, control output, controller output, pid out, "
    "pid output, stellwert",
}
# Beside anything but a controller, these are an outlet, carbon monoxide, millivolts, and so on.
_CONTROLLER_ENDINGS: dict[str, Role] = {
    "sv": "setpoint",
    **dict.fromkeys(("out", "output", "mv", "cv", "co"), "output"),
}
_CONTROLLER = re.compile(r"(?<![A-Za-z])(?:[AFLPST][DF]?[IR]C|[FLPT]C|PID)[-_ ]?\d", re.IGNORECASE)
_FINAL_ELEMENTS = {"valve", "vlv", "damper", "dmpr"}
_TRAVEL = {"position", "pos", "opening", "demand", "output", "signal"}
# In "temperature_after_valve", the valve only says where the sensor is.
_QUANTITIES = {"flow", "temperature", "temp", "pressure", "press", "dp", "level", "speed"}
_PLACES = {"after", "before", "at", "across", "behind", "upstream", "downstream", "of"}

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_UNIT = re.compile(r"(?<=\S)\s*(?:\([^()]*\)|\[[^\[\]]*\])\s*$")
_ROLES = {
    tuple(ending.split()): role for role, all_ in _ENDINGS.items() for ending in all_.split(", ")
}


def role_from_name(name: str) -> Role | None:
    """None for a sensor, and for any name that leaves a doubt.

    >>> [role_from_name(name) for name in ("FIC101.SP", "feed_valve", "valve_inlet_flow")]
    ['setpoint', 'output', None]
    """
    if ending := _ending(name):
        return ending[1]
    return (
        "output" if _names_a_valve([word.lower() for word in _WORD.findall(_bare(name))]) else None
    )


def loop_of(name: str) -> str | None:
    """The stem that a loop's PV, SP and OP share, as the name spells it.

    None for a name with no such ending, though it may be the stem itself.

    >>> [loop_of(name) for name in ("FIC101.PV", "Air Temperature Set Point", "Air Temperature")]
    ['FIC101', 'Air Temperature', None]
    """
    ending = _ending(name)
    return (ending[0] or None) if ending else None


def _bare(name: str) -> str:
    return _UNIT.sub("", name)


def _ending(name: str) -> tuple[str, Role | None] | None:
    """What comes before a loop's ending, and the role that the ending gives."""
    name = _bare(name)
    found = list(_WORD.finditer(name))
    words = tuple(word[0].lower() for word in found)
    if words[-2:] in (("pv", "cv"), ("sp", "cv"), ("out", "cv")):  # DeltaV: FIC101/PID1/SP.CV
        found, words = found[:-1], words[:-1]
    for length in (2, 1):
        if len(words) < length:
            continue
        stem = name[: found[-length].start()].rstrip(" ._-/:\\\"'")
        if words[-length:] in _ROLES:
            return stem, _ROLES[words[-length:]]
        if length == 1 and words[-1] in _CONTROLLER_ENDINGS and _CONTROLLER.search(stem):
            return stem, _CONTROLLER_ENDINGS[words[-1]]
    return None


def _names_a_valve(words: list[str]) -> bool:
    words = [word for word in words if not word.isdecimal()]
    if len(words) > 1 and words[-1] in _TRAVEL:
        return words[-2] in _FINAL_ELEMENTS
    if not words or words[-1] not in _FINAL_ELEMENTS or _PLACES & set(words):
        return False
    return words[-2:-1] == ["control"] or not _QUANTITIES & set(words)
