"""A sensor's verdict in the terms of NAMUR NE 107, which asset management systems show."""

from typing import Literal

from pipeline.types import Fault, Status

Health = Literal["failure", "function_check", "out_of_specification", "maintenance_required"]

_FAILURES = (Fault.FAILURE_DEAD, Fault.FAILURE_RANDOM, Fault.MISSING)
_WEAR = (Fault.BIAS, Fault.DRIFT, Fault.PRECISION_DEGRADATION, Fault.UNCLASSIFIED)


def sensor_health(status: int, fault: int, in_service: bool = True) -> Health | None:
    """None means that all is well. One spike says nothing of the instrument."""
    if not in_service:
        return "function_check"
    if fault == Fault.OUT_OF_RANGE:
        return "out_of_specification"
    if status == Status.BAD or fault in _FAILURES:
        return "failure"
    if status == Status.SUSPECT:
        return "out_of_specification"
    if status == Status.SUBSTITUTED and fault in _WEAR:
        return "maintenance_required"
    return None


HEALTH_BY_CODES = tuple(tuple(sensor_health(status, fault) for fault in Fault) for status in Status)
