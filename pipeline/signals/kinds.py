"""Tell from history which tags are totals, angles, levels, states, setpoints and outputs."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from pipeline.signals.forms import TOO_MANY_FALLS
from pipeline.signals.records import TURN, Kind, Role
from pipeline.statistics import known_means
from pipeline.types import Floats, Indices, Mask, Records
from pipeline.witnesses.batches import batches

FEWEST_ROWS = 100
MOST_STATES = 16
HELD = 0.9  # share of its readings at which a state or a setpoint repeats
RESTARTS = 0.05  # the largest share of a total's moves that are rollovers or resets
EXPLAINED = 0.8  # of a level's rate, by a few other tags
FLOWS = 4
COMPUTED = 0.02  # of a tag's steps' variance: a measurement's own noise leaves more
SKETCH = 64  # random mixtures of the rows, in which tags with the same noise are first looked for
SKETCHED = 0.6  # their least correlation there: ten standard errors below what counts
SEEN_ROWS = 4096  # the newest, in which levels and setpoints are looked for


def detect(signals: Records, values: Floats, follows: Mask, plain: Mask) -> list[int]:
    """Update the signals from their judged values, and give the tags whose form has changed.

    The `plain` tags are wanted as they read, by a balance or a model.
    """
    before = signals["kind"].copy()
    signals["kind"][(signals["falls"] > TOO_MANY_FALLS) & ~signals["fixed"]] = Kind.ANALOG
    open_ = np.flatnonzero(~signals["fixed"] & ~plain & (before == Kind.ANALOG))
    for tag in open_:
        readings = values[:, tag].copy()
        _judge_alone(signals[tag], readings[np.isfinite(readings)])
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
    low, high = float(known.min()), float(known.max())
    for turn in (TURN, math.tau):
        if _is_angle(known, low, high, turn):
            signal["kind"], signal["wraps_at"], signal["last"] = Kind.ANGLE, turn, np.nan
            signal["centre"] = turn / 2 * (low >= 0)


def _is_state(known: Floats) -> bool:
    """A few whole numbers, or a count in any unit, each held for a while."""
    if len(set(known[: 2 * MOST_STATES].tolist())) > MOST_STATES:  # which spares most tags a sort
        return False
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
    steps = known[1:] - known[:-1]
    fell, rose = steps < 0, np.count_nonzero(steps > 0)
    if rose < FEWEST_ROWS // 2 or np.count_nonzero(fell) > RESTARTS * rose or known.min() < 0:
        return False
    rises = steps[steps > 0]
    afresh = (known[1:][fell] <= 3 * np.quantile(rises, 0.99)).all()
    return bool(afresh and np.ptp(rises) > 1e-6 * rises.max() and rises.sum() > 10 * rises.max())


def _is_angle(known: Floats, low: float, high: float, turn: float) -> bool:
    """It keeps within one turn, and leaps between the two ends as if they were close."""
    start = 0.0 if low >= 0 else -turn / 2
    if not (
        low >= start - 1e-3 * turn and high <= start + 1.001 * turn and high - low > 0.97 * turn
    ):
        return False
    steps = np.abs(np.diff(known))
    if (leaps := steps > 0.75 * turn).sum() < 2:
        return False
    # A flow that starts and stops leaps too, but always from the same reading.
    ends = np.minimum(known[1:], known[:-1])[leaps]
    return bool(leaps.sum() > (steps > 0.5 * turn).sum() / 2 and np.ptp(ends) > 0.002 * turn)


def _find_setpoints(signals: Records, values: Floats, tags: Records) -> None:
    """A setpoint stands still between steps, and a livelier tag keeps to it."""
    repeats = np.mean(values[1:] == values[:-1], axis=0)
    held = tags[repeats[tags] > HELD]
    lively = values[:, (repeats < 0.5) & bool(len(held))]
    for tag in held if lively.size else ():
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
    known, steps = np.isfinite(steps), _standardised(steps)
    aims = np.hstack([steps[:, setpoints], _standardised(values[1:, setpoints])])
    bends = _standardised(np.diff(steps, axis=0))
    for tag, late, others in _alike_in_noise(bends, tags):
        now, then = slice(late, None), slice(None, -late or None)
        others = others[(signals["role"][others] == Role.SENSOR) & (others != tag)]
        likeness = np.abs(bends[now, tag] @ bends[then, others])
        if likeness.max(initial=0.0) ** 2 < 1 - 10 * COMPUTED:
            continue
        held = others[likeness.argmax()]
        copied = np.column_stack([steps[then, held], aims[then], np.ones(len(aims[then]))])
        terms = np.column_stack([copied, _standardised(values[1:, [held]])[then]])
        rows = known[now, tag] & known[then, held]
        left, own = (_left(steps[now, tag][rows], each[rows]) for each in (terms, copied))
        if left < min(COMPUTED, own / 4):
            signals["role"][tag] = Role.OUTPUT


def _alike_in_noise(bends: Floats, tags: Indices) -> Iterator[tuple[int, int, Indices]]:
    """Each tag that may repeat others, at once or logged a row late, and those others.

    A sketch keeps the correlations, so that not every pair need be compared on every row.
    """
    mixtures = _mixtures()[:, : len(bends)].astype(np.float64)
    at_once, sooner = (_unit(mixtures[:, late:] @ bends[: len(bends) - late]) for late in (0, 1))
    for part in batches(len(tags), bends.shape[1]):
        own = at_once[:, tags[part]].T
        alike = np.abs(np.stack([own @ at_once, own @ sooner], axis=1)) > SKETCHED
        alike[np.arange(len(own)), 0, tags[part]] = False
        for place, late in np.argwhere(alike.any(axis=2)).tolist():
            yield int(tags[part][place]), late, np.flatnonzero(alike[place, late])


@functools.cache
def _mixtures() -> Records:
    return np.random.default_rng(0).integers(2, size=(SKETCH, SEEN_ROWS), dtype=np.int8) * 2 - 1


def _residuals(target: Floats, terms: Floats) -> Floats:
    return target - terms @ np.linalg.lstsq(terms, target)[0]


def _left(target: Floats, terms: Floats) -> float:
    errors = _residuals(target, terms)
    return float(errors @ errors)


def _find_levels(signals: Records, values: Floats, follows: Mask, tags: Records) -> None:
    """Other tags give a level's rate of change, but not the level itself."""
    rates = _standardised(np.where(follows[1:, None], np.diff(values, axis=0), np.nan))
    smooth = tags[np.einsum("ij,ij->j", rates[1:], rates[:-1])[tags] > EXPLAINED / 2]
    if not len(smooth):
        return
    levels = _standardised(values)
    for tag in smooth:
        integrates = _explained(rates[:, tag], levels[1:], tag, FLOWS) > EXPLAINED
        if integrates and _explained(levels[:, tag], levels, tag, 2 * FLOWS) < 0.5:
            signals["kind"][tag], signals["last"][tag] = Kind.LEVEL, np.nan


def _standardised(values: Floats) -> Floats:
    centred = values - known_means(values)
    centred[~np.isfinite(centred)] = 0.0
    return _unit(centred)


def _unit(columns: Floats) -> Floats:
    """Scale each column, in place, to a length of 1."""
    columns /= np.maximum(np.sqrt(np.einsum("ij,ij->j", columns, columns)), 1e-300)
    return columns


def _explained(target: Floats, levels: Floats, own: int, most: int) -> float:
    """The share of the target's variance that the best few others give (matching pursuit)."""
    chosen: list[int] = []
    left = target
    for _ in range(min(most, levels.shape[1] - 1)):
        likeness = np.abs(left @ levels)
        likeness[own] = -1.0
        chosen.append(int(likeness.argmax()))
        left = _residuals(target, levels[:, chosen])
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
