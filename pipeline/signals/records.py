"""What kind of signal each tag is, and what it takes to follow it."""

from enum import IntEnum

import numpy as np

from pipeline.signals.names import role_from_name
from pipeline.spec import AssetSpec
from pipeline.types import Records
from pipeline.witnesses.interface import History

TURN = 360.0


class Kind(IntEnum):
    ANALOG = 0
    ANGLE = 1  # judged unwrapped
    TOTAL = 2  # judged by its rate
    LEVEL = 3  # an analog value that integrates other tags, and so is judged by its rate too


class Role(IntEnum):
    SENSOR = 0  # only sensors are judged
    SETPOINT = 1  # vouches for nothing
    OUTPUT = 2
    STATE = 3


SIGNAL = np.dtype(
    [
        ("kind", "u1"),
        ("role", "u1"),
        ("fixed", "?"),  # by the config or by its name, so not to be detected
        ("wraps_at", "f8"),  # 0 if it is not known to wrap
        ("centre", "f8"),  # of an angle's usual turn
        ("restarts", "?"),  # a total that is known to roll over or to be reset
        ("last", "f8"),  # reading; unwrapped, for an angle
        ("waited", "f8"),  # seconds since then
        ("interval", "f8"),  # seconds between the two readings before
        ("falls", "f8"),  # recent share of a total's readings that were lower than the last
        ("carried", "f8"),  # the value last published, from which a substitute goes on
        ("doubt", "f8"),  # its uncertainty
    ],
    align=True,
)


def new_signals(spec: AssetSpec) -> Records:
    signals = np.zeros(len(spec.tags), SIGNAL)
    signals["last"] = signals["carried"] = np.nan
    declare(signals, spec)
    return signals


def declare(signals: Records, spec: AssetSpec) -> None:
    """Put in what the config says, and what the names of the other tags say."""
    for signal, (name, tag) in zip(signals, spec.tags.items(), strict=True):
        described = tag.kind or tag.sigma or tag.role != "sensor"
        role = tag.role if described else role_from_name(name)
        if role is None:
            continue
        signal["fixed"] = True
        signal["role"] = Role.STATE if tag.kind == "state" else Role[role.upper()]
        signal["kind"] = Kind.__members__.get((tag.kind or "").upper(), Kind.ANALOG)
        signal["wraps_at"] = tag.wraps_at or TURN * (tag.kind == "angle")
        signal["centre"] = (
            signal["wraps_at"] / 2 if tag.min is None else tag.min + signal["wraps_at"] / 2
        )


def roles_of(history: History) -> Records:
    sensors = np.zeros(history.values.shape[1], np.uint8)
    return sensors if history.roles is None else history.roles
