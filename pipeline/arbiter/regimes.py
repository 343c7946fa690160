"""Tell a new regime, which the references must learn, from an upset that fades."""

from pipeline.arbiter.records import Arbiter
from pipeline.jit import kernel
from pipeline.witnesses.panel import REFERENCE


@kernel
def has_changed(arbiter: Arbiter, time: float) -> bool:
    """Several tags stay where they have never been, or stay off their references after an upset.

    One or two that stay off have only left their peers.
    """
    t, plant, displaced = arbiter.tuning[0], arbiter.plant[0], 0
    lasted = plant.upset and time - plant.onset > t.calm_rows * plant.period
    if plant.novel * t.sensor > t.process and (lasted or not plant.mature):
        return True
    if plant.wary != t.calm_rows:  # halfway through the wait after the last disturbance
        return False
    for tag in range(len(arbiter.row)):
        displaced += _is_displaced(arbiter, tag) and arbiter.norms[tag].original == tag
    return bool(displaced * t.sensor > t.process)


@kernel
def enter(arbiter: Arbiter) -> None:
    for tag in range(len(arbiter.row)):
        arbiter.row[tag].steered |= _is_displaced(arbiter, tag)


@kernel
def _is_displaced(arbiter: Arbiter, tag: int) -> bool:
    reading, said = arbiter.row[tag], arbiter.testimony[REFERENCE, tag]
    # A reference's own variance grows with such an error, so the tag's spread counts too.
    usual = max(arbiter.tuning[0].quiet * said.variance, arbiter.norms[tag].variance)
    return bool(reading.trusted and (reading.value - said.expected) ** 2 > usual)
