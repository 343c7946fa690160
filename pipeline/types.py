"""What goes into the pipeline and what comes out."""

from enum import IntEnum
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Codes = NDArray[np.uint8]
Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]
Records = NDArray[Any]
Arrays = dict[str, NDArray[Any]]

Severity = Literal["low", "medium", "high"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)  # the least first


class Quality(IntEnum):
    """What the source says of a reading."""

    GOOD = 0
    UNCERTAIN = 1  # passed on as suspect, never learned from
    HELD = 2  # the last reading again: published, but not fresh evidence
    BAD = 3  # this tag gave nothing usable
    OFFLINE = 4  # its whole source is lost, which has an alarm of its own
    IGNORED = 5  # its `ignore_when` holds: a number, but not one of the process


class Status(IntEnum):
    GOOD = 0
    UNCHECKED = 1
    SUSPECT = 2
    SUBSTITUTED = 3
    BAD = 4


class Fault(IntEnum):
    NONE = 0
    SPIKE = 1
    BIAS = 2
    DRIFT = 3
    PRECISION_DEGRADATION = 4
    FAILURE_DEAD = 5
    FAILURE_RANDOM = 6
    OUT_OF_RANGE = 7
    MISSING = 8
    UNCLASSIFIED = 9


STATUS_NAMES = tuple(status.name.lower() for status in Status)
FAULT_NAMES = tuple(fault.name.lower() if fault else None for fault in Fault)


class Block(NamedTuple):
    """Rows by tags, in the order of the asset's tags. A live frame is a block of one row."""

    time: Floats  # seconds since 1970, UTC
    values: Floats  # NaN where there is no number
    quality: Codes

    @classmethod
    def of(cls, time: Floats, values: Floats) -> "Block":
        """Wrap readings that came with no quality."""
        return cls(time, values, np.zeros(values.shape, np.uint8))


class Evidence(Struct, frozen=True, kw_only=True):
    test: str
    statistic: float
    limit: float
    size: float | None  # reading minus estimate, in the tag's unit
    onset: float  # seconds since 1970
    reason: str | None = None  # the row of the lifecycle table that gave the verdict
    peers: tuple[str, ...] = ()  # the tags that it was compared with


class Finding(Struct, frozen=True, kw_only=True):
    """A change in one episode: raised once, updated at will, cleared once."""

    key: str  # names the episode within its asset, across restarts; letters, digits and "-"
    change: Literal["raised", "updated", "cleared"]
    kind: Literal["sensor", "process"]
    time: float
    tags: tuple[str, ...]
    fault: str | None
    severity: Severity
    message: str
    action: str
    evidence: Evidence


class Notice(Struct, frozen=True, kw_only=True):
    """Worth knowing, but no alarm."""

    kind: Literal["mode", "shutdown", "restart", "imbalance", "learned"]
    time: float
    message: str


class Total(Struct, frozen=True, kw_only=True):
    """One name's reconciled values, summed over an hour or a day."""

    period: Literal["hour", "day"]
    start: float
    name: str
    mean: float
    total: float | None  # over the time that is covered; None unless its unit is a rate
    uncertainty: float | None  # of `total`, at 95 %, if all errors last for the whole period
    unit: str  # of `total`
    coverage: float  # share of the period in which it had a value


class Reconciliation(NamedTuple):
    """The solution of an asset's equations. Arrays are rows by names, with NaN for null."""

    names: tuple[str, ...]  # the tags in the equations, then all that has no meter
    units: tuple[str, ...]
    tags: int  # how many of the names are tags
    value: Floats
    uncertainty: Floats  # half-width of the 95 % interval
    chi2: Floats  # by row: the global test
    dof: Indices
    reasons: list[str]  # by row: why there is no solution, or ""
    totals: tuple[Total, ...] = ()  # of the periods that have just ended


class Results(NamedTuple):
    """The verdict on a block. Arrays are rows by tags unless noted, with NaN for null."""

    time: Floats
    raw: Floats
    value: Floats
    reconciled: Floats
    uncertainty: Floats  # half-width of the 95 % interval on `value`
    expected: Floats  # what the witnesses expected the sensor to read
    band: Floats  # half-width of the 95 % interval on `expected`
    status: Codes
    fault: Codes
    imbalance: Floats  # rows by declared balances: left side minus right side
    findings: list[Finding]
    notices: list[Notice]
    checked: Mask | None = None  # whether anything could have found a bias in the reading
    reconciliation: Reconciliation | None = None
    kpi_uncertainty: Floats | None = None  # rows by KPIs, once the agent has worked them out


class Calibration(Struct, frozen=True, kw_only=True):
    """A tag's lasting error against its reference, in its unit. Uncertainties are at 95 %."""

    offset: float  # reading minus truth, now, at the usual level
    offset_uncertainty: float
    gain: float  # error for each unit of the level
    gain_uncertainty: float
    drift_per_day: float
    drift_uncertainty: float


class Capability(Struct, frozen=True, kw_only=True):
    """What can be done for one tag. Sizes are in the tag's unit."""

    tag: str
    witnesses: tuple[str, ...]  # names from `pipeline.witnesses.panel.SEATS`
    vouched_by: tuple[str, ...]  # other tags
    noise: float | None
    smallest_bias: float | None  # None: nothing would find a lasting bias
    substitute_error: float | None  # half-width of a lasting substitute's 95 % interval
    remark: str = ""
    smallest_drift: float | None = None  # None: nothing would find a slow drift


class Survey(Struct, frozen=True, kw_only=True):
    """What `fit` has to say about an asset."""

    rows: int
    capabilities: tuple[Capability, ...]
    imbalances: tuple[str, ...]  # a sentence for each declared balance
    suggested_balances: tuple[str, ...]  # as they would be written in the config
    modes: int
    equations: tuple[str, ...] = ()  # sentences on the equations as a whole
