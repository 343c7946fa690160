"""Tell from history which tags are totals, angles, levels, states, setpoints and outputs."""

import itertools
import math

import numpy as np

from pipeline.signals.forms import TOO_MANY_FALLS
from pipeline.signals.records import TURN, Kind, Role
from pipeline.types import Floats, Mask, Records

FEWEST_ROWS = 100
MOST_STATES = 16
HELD = 0.9  # share of its readings at which a state or a setpoint repeats
RESTARTS = 0.05  # the largest share of a total's moves that are rollovers or resets
EXPLAINED = 0.8  # of a level's rate, by a few other tags
FLOWS = 4
COMPUTED = 0.02  # of a tag's steps' variance: a measurement's own noise leaves more
SEEN_ROWS = 4096  # the newest, in which levels and setpoints are looked for


def detect(signals: Records, values: Floats, follows: Mask, plain: Mask) -> list[int]:
    """Update the signals from their judged values, and give the tags whose form has changed.

    The `plain` tags are wanted as they read, by a balance or a model.
    """
    before = signals["kind"].copy()
    signals["kind"][(signals["falls"] > TOO_MANY_FALLS) & ~signals["fixed"]] = Kind.ANALOG
    open_ = np.flatnonzero(~signals["fixed"] & ~plain & (before == Kind.ANALOG))
    for tag in open_:
        _judge_alone(signals[tag], values[np.isfinite(values[:, tag]), tag])
    for tag in np.flatnonzero(signals["fixed"] & (signals["kind"] == Kind.TOTAL)):
        known = values[np.isfinite(values[:, tag]), tag]
        signals["restarts"][tag] |= _is_total(known) and (np.diff(known) < 0).any()
    open_ = open_[signals["kind"][open_] == Kind.ANALOG]
    values, follows = values[-SEEN_ROWS:], follows[-SEEN_ROWS:]
    if len(open_) and len(values) >= FEWEST_ROWS:
        _find_setpoints(signals, values, open_)
        _find_outputs(signals, values, follows, open_[signals["role"][open_] == Role.SENSOR])
        _find_levels(signals, values, follows, open_[signals["role"][open_] == Role.SENSOR])
    return np.flatnonzero(signals["kind"] != before).tolist()


def _judge_alone(signal: np.void, known: Floats) -> None:
    if len(known) < FEWEST_ROWS:
        return
    signal["role"] = Role.STATE if _is_state(known) else Role.SENSOR
    if signal["role"] == Role.STATE:
        return
    if _is_total(known):
        signal["kind"], signal["restarts"] = Kind.TOTAL, (np.diff(known) < 0).any()
        signal["falls"], signal["last"] = 0.0, np.nan
    for turn in (TURN, math.tau):
        if _is_angle(known, turn):
            signal["kind"], signal["wraps_at"], signal["last"] = Kind.ANGLE, turn, np.nan
            signal["centre"] = turn / 2 * (known.min() >= 0)


def _is_state(known: Floats) -> bool:
    """A few whole numbers, or a count in any unit, each held for a while."""
    levels = np.unique(known)
    if not 2 <= len(levels) <= MOST_STATES:
        return False
    counts = levels / np.diff(levels).min()
    counted = np.allclose(counts, counts.round(), atol=1e-4) and abs(counts).max() < MOST_STATES
    if not (counted or (levels == levels.round()).all()):
        return False
    return bool(len(levels) == 2 and levels[0] == 0) or np.mean(np.diff(known) == 0) > HELD


def _is_total(known: Floats) -> bool:
    """It rises at an uneven pace, and falls only to start again."""
    steps = np.diff(known)
    rises, fell = steps[steps > 0], steps < 0
    if len(rises) < FEWEST_ROWS // 2 or fell.sum() > RESTARTS * len(rises) or known.min() < 0:
        return False
    afresh = (known[1:][fell] <= 3 * np.quantile(rises, 0.99)).all()
    return bool(afresh and np.ptp(rises) > 1e-6 * rises.max() and rises.sum() > 10 * rises.max())


def _is_angle(known: Floats, turn: float) -> bool:
    """It keeps within one turn, and leaps between the two ends as if they were close."""
    start = 0.0 if known.min() >= 0 else -turn / 2
    inside = known.min() >= start - 1e-3 * turn and known.max() <= start + 1.001 * turn
    steps = np.abs(np.diff(known))
    leaps = steps > 0.75 * turn
    if not (inside and leaps.sum() >= 2 and np.ptp(known) > 0.97 * turn):
        return False
    # A flow that starts and stops leaps too, but always from the same reading.
    ends = np.minimum(known[1:], known[:-1])[leaps]
    return bool(leaps.sum() > (steps > 0.5 * turn).sum() / 2 and np.ptp(ends) > 0.002 * turn)


def _find_setpoints(signals: Records, values: Floats, tags: Records) -> None:
    """A setpoint stands still between steps, and a livelier tag keeps to it."""
    repeats = np.mean(values[1:] == values[:-1], axis=0)
    lively = values[:, repeats < 0.5]
    for tag in tags[repeats[tags] > HELD] if lively.size else ():
        target = values[:, tag]
        swing = np.nanstd(target)
        close = np.mean(np.abs(lively - target[:, None]) < swing / 4, axis=0).max()
        if close > 0.8 and np.nanmin(np.abs(target)) > 0:
            signals["role"][tag] = Role.SETPOINT


def _find_outputs(signals: Records, values: Floats, follows: Mask, tags: Records) -> None:
    """A controller's output repeats one reading's noise, and adds up its error.

    Δoutput = −Kp Δerror − Ki error, where a copy of the reading has no second term.
    """
    steps = np.where(follows[1:, None], np.diff(values, axis=0), np.nan)
    setpoints = np.flatnonzero(signals["role"] == Role.SETPOINT)
    # The kick of a setpoint's step would drown the noise.
    kicks = (np.abs(_standardised(steps[:, setpoints])) > 4 / len(steps) ** 0.5).any(axis=1)
    steps[kicks | np.roll(kicks, 1)] = np.nan
    known, steps, levels = np.isfinite(steps), _standardised(steps), _standardised(values[1:])
    aims = np.hstack([steps[:, setpoints], levels[:, setpoints]])
    bends = _standardised(np.diff(steps, axis=0))
    for tag, late in itertools.product(tags, (0, 1)):  # it may be logged a row after the reading
        now, then = slice(late, None), slice(None, -late or None)
        likeness = np.abs(bends[now, tag] @ bends[then]) * (signals["role"] == Role.SENSOR)
        likeness[tag] = 0.0
        if likeness[held := likeness.argmax()] ** 2 < 1 - 10 * COMPUTED:
            continue
        copied = np.column_stack([steps[then, held], aims[then], np.ones(len(aims[then]))])
        terms = np.column_stack([copied, levels[then, held]])
        rows = known[now, tag] & known[then, held]
        left, own = (_left(steps[now, tag][rows], each[rows]) for each in (terms, copied))
        if left < min(COMPUTED, own / 4):
            signals["role"][tag] = Role.OUTPUT


def _residuals(target: Floats, terms: Floats) -> Floats:
    return target - terms @ np.linalg.lstsq(terms, target)[0]


def _left(target: Floats, terms: Floats) -> float:
    errors = _residuals(target, terms)
    return float(errors @ errors)


def _find_levels(signals: Records, values: Floats, follows: Mask, tags: Records) -> None:
    """Other tags give a level's rate of change, but not the level itself."""
    levels = _standardised(values)
    rates = _standardised(np.where(follows[1:, None], np.diff(values[:, tags], axis=0), np.nan))
    for place in np.flatnonzero(np.einsum("ij,ij->j", rates[1:], rates[:-1]) > EXPLAINED / 2):
        others = np.delete(levels, tags[place], axis=1)
        integrates = _explained(rates[:, place], others[1:], FLOWS) > EXPLAINED
        if integrates and _explained(levels[:, tags[place]], others, 2 * FLOWS) < 0.5:
            signals["kind"][tags[place]], signals["last"][tags[place]] = Kind.LEVEL, np.nan


def _standardised(values: Floats) -> Floats:
    known = np.isfinite(values)
    mean = values.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, values - mean, 0.0)
    standard: Floats = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    return standard


def _explained(target: Floats, others: Floats, most: int) -> float:
    """The share of the target's variance that the best few others give (matching pursuit)."""
    chosen: list[int] = []
    left = target
    for _ in range(min(most, others.shape[1])):
        chosen.append(int(np.abs(left @ others).argmax()))
        left = _residuals(target, others[:, chosen])
    return float(1 - left @ left)


def described(signal: np.void, known: Floats) -> str:
    """What was decided of a tag, in words; empty for a plain analog sensor."""
    if signal["role"] != Role.SENSOR:
        role = Role(signal["role"]).name.lower()
        return f"{'an' if role == 'output' else 'a'} {role}, never replaced"
    if signal["kind"] == Kind.TOTAL:
        return f"a total{' that starts again' * bool(signal['restarts'])}, judged by its rate"
    if signal["kind"] == Kind.LEVEL:
        return "a level, judged by its rate"
    if signal["kind"] == Kind.ANGLE:
        return f"an angle that wraps at {signal['wraps_at']:.4g}"
    steps = np.diff(known)
    if not steps.any():
        return ""
    if np.mean(steps == 0) > 0.5:
        return "held between updates"
    straight = np.abs(np.diff(steps)) < 0.01 * np.abs(steps[1:])
    return "compressed, with lines between readings" if np.mean(straight) > 0.4 else ""
