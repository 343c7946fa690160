"""IAPWS-IF97 in bar absolute, °C and kJ/kg. Each function gives its value and two slopes.

Outside the tables they are NaN. The library works in MPa, gives codes below -1000 in place of
raising, and picks the phase itself.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from math import nan

from seuif97 import pt, px, tx

Sloped = tuple[float, float, float]

CRITICAL = 22.064  # MPa
METASTABLE = 10.0  # K past saturation to which a phase is continued, since readings have errors
_P, _T, _V, _H, _CP, _EXPANSION = 0, 1, 3, 4, 8, 17  # the library's numbers for properties
_NOTHING = (nan, nan, nan)
_CODES = -1000.0
_ON_THE_LINE = 1e-6  # K


def _along_saturation(function: Callable[[float], float], at: float, step: float) -> float:
    """The library has no slopes along the line; a central difference is good to nine digits."""
    below, here, above = function(at - step), function(at), function(at + step)
    if min(below, above) < _CODES:
        return (above - here if below < _CODES else here - below) / step
    return (above - below) / (2 * step)


def t_sat(bar: float, _: float = 0.0) -> Sloped:
    p = bar / 10
    if not 0 < p <= CRITICAL or (t := px(p, 0.0, _T)) < _CODES:
        return _NOTHING
    return t, _along_saturation(lambda each: px(each, 0.0, _T), p, 1e-5 * p) / 10, 0.0


def p_sat(t: float, _: float = 0.0) -> Sloped:
    if not 0 <= t < 400 or (p := tx(t, 0.0, _P)) < _CODES:
        return _NOTHING
    return 10 * p, 10 * _along_saturation(lambda each: tx(each, 0.0, _P), t, 1e-3), 0.0


@lru_cache(maxsize=4096)  # a stream is in two balances, and a row starts where the last one ended
def _enthalpy(quality: float, bar: float, t: float) -> Sloped:
    p = bar / 10
    if not (0 < p <= 100 and 0 <= t <= 2000):
        return _NOTHING
    if p < CRITICAL and (boiling := px(p, quality, _T)) > _CODES:
        beyond = boiling - t if quality else t - boiling
        if beyond > -_ON_THE_LINE:
            return _continued(quality, p, t) if beyond <= METASTABLE else _NOTHING
    if (h := pt(p, t, _H)) < _CODES:
        return _NOTHING
    # ∂h/∂p = v (1 − T a), with a the expansion coefficient; and ∂h/∂T = cp.
    return h, 100 * pt(p, t, _V) * (1 - (t + 273.15) * pt(p, t, _EXPANSION)), pt(p, t, _CP)


def _continued(quality: float, p: float, t: float) -> Sloped:
    """From the saturated phase, at its own heat capacity."""

    def enthalpy(at: float) -> float:
        h: float = px(at, quality, _H)
        return h if h < _CODES else h + px(at, quality, _CP) * (t - px(at, quality, _T))

    return enthalpy(p), _along_saturation(enthalpy, p, 1e-5 * p) / 10, px(p, quality, _CP)


h_water, h_steam = partial(_enthalpy, 0.0), partial(_enthalpy, 1.0)
TABLES: dict[str, Callable[[float, float], Sloped]] = {
    "h_water": h_water,
    "h_steam": h_steam,
    "t_sat": t_sat,
    "p_sat": p_sat,
}
