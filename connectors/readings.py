"""Validated values as the Sparkplug node and the OPC UA server take them."""

from collections.abc import Mapping
from typing import NamedTuple

Layout = Mapping[str, Mapping[str, str]]  # asset, then tag or KPI, then its unit
Descriptions = Mapping[tuple[str, str], str]  # by asset and tag, of those that have one


class Reading(NamedTuple):
    """The verdict on one tag or KPI, with NaN for a missing number."""

    value: float
    raw: float
    uncertainty: float
    reconciled: float
    status: str
    fault: str | None
    ne107: str | None


class Frame(NamedTuple):
    time: float
    readings: dict[str, Reading]


class Trouble(NamedTuple):
    """Why they don't get through."""

    reason: str
    since: float  # on the monotonic clock
