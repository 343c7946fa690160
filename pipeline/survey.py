"""Say what can be done for each tag of a fitted asset."""

import math

import numpy as np

from pipeline.engine import Pipeline
from pipeline.signals.kinds import described
from pipeline.signals.records import Kind, Role
from pipeline.statistics import Z95
from pipeline.types import Arrays, Block, Capability, Floats, Survey
from pipeline.witnesses.interface import Grounds, History
from pipeline.witnesses.panel import GROUNDS, NAMES, PAST, PEERS, REFERENCE
from pipeline.witnesses.peers.witness import PeersWitness, resolution
from pipeline.witnesses.sums.witness import SumsWitness

TRIAL_ROWS = 200
MARGIN = 1.25  # a drift must pass the limit by enough to be told from its rivals


def survey(pipeline: Pipeline, learned: dict[str, Arrays], history: History, rows: int) -> Survey:
    """This uses up the pipeline, by running some of the history through it."""
    pipeline.learner.postpone(0, 10 * TRIAL_ROWS)
    deviations, sums = _deviations(pipeline, history), pipeline.witnesses["sums"]
    assert isinstance(sums, SumsWitness)
    capabilities = tuple(
        _capability(pipeline, tag, deviations[:, tag], history.values[:, tag])
        for tag in range(len(pipeline.tags))
    )
    return Survey(
        rows=rows,
        capabilities=capabilities,
        imbalances=tuple(pipeline.balances.describe(learned["balances"])),
        suggested_balances=sums.written(),
        modes=pipeline.modes.count,
    )


def _deviations(pipeline: Pipeline, history: History) -> Floats:
    """Witnesses by tags: how closely a healthy reading can be placed; NaN if not at all."""
    heard, signals = [], pipeline.arbiter.signals
    kinds, signals["kind"] = signals["kind"].copy(), Kind.ANALOG  # the history is in judged form
    for row, values in enumerate(history.values[-TRIAL_ROWS:]):
        pipeline.process(Block.of(np.array([row * history.period]), values[None]))
        heard.append(pipeline.panel.testimony["variance"].copy())
    signals["kind"] = kinds
    variances = np.sort(heard, axis=0)
    middle = np.isfinite(variances).sum(axis=0, keepdims=True) // 2
    deviations: Floats = np.sqrt(np.take_along_axis(variances, middle, axis=0)[0])
    return deviations


def _capability(pipeline: Pipeline, tag: int, deviations: Floats, values: Floats) -> Capability:
    name, norm, signal = (
        pipeline.tags[tag],
        pipeline.arbiter.norms[tag],
        pipeline.arbiter.signals[tag],
    )
    peers, limit = pipeline.witnesses["peers"], float(pipeline.arbiter.tuning["limit"][0])
    assert isinstance(peers, PeersWitness)
    step, drift, estimated = deviations.copy(), deviations.copy(), deviations.copy()
    step[PEERS], estimated[PEERS] = peers.reach(tag)
    for witness, each in pipeline.witnesses.items():
        place = NAMES.index(witness)
        drift[place] = np.fmin(drift[place], each.finest(tag) * MARGIN)
    step[REFERENCE] = drift[REFERENCE]
    drift[np.array(GROUNDS) <= Grounds.TRACKED] = np.nan
    usable = np.isfinite(estimated) & (signal["role"] == Role.SENSOR) & (norm["high"] > norm["low"])
    others = usable[PAST + 1 :].any()
    noise = pipeline.spec.tags[name].fixed_sigma if signal["kind"] < Kind.TOTAL else None
    return Capability(
        tag=name,
        witnesses=tuple(NAMES[witness] for witness in np.flatnonzero(usable)),
        vouched_by=tuple(pipeline.vouchers(name)) if others else (),
        noise=noise or (float(norm["noise"]) if math.isfinite(norm["noise"]) else None),
        smallest_bias=_least(limit * step) if others else None,
        smallest_drift=_least(limit * drift) if others else None,
        substitute_error=_least(Z95 * estimated) if others else None,
        remark="; ".join(filter(None, _remarks(pipeline, tag, values))),
    )


def _least(sizes: Floats) -> float | None:
    least = float(np.fmin.reduce(sizes[PAST + 1 :]))
    return least if math.isfinite(least) else None


def _remarks(pipeline: Pipeline, tag: int, values: Floats) -> list[str]:
    arbiter, norm = pipeline.arbiter, pipeline.arbiter.norms[tag]
    junk = int(arbiter.habits["junk"][tag])
    remarks = [described(arbiter.signals[tag], values[np.isfinite(values)])]
    if not math.isfinite(norm["low"]):
        remarks.append("too few readings")
    elif norm["high"] == norm["low"]:
        remarks.append("constant")
    elif norm["original"] != tag:
        remarks.append(f"a scaled copy of {pipeline.tags[norm['original']]}")
    elif (step := resolution(values)) > norm["noise"] and not remarks[0]:
        remarks.append(f"moves in steps of {step:.3g}")
    return [*remarks, f"{junk:,} junk codes left out" if junk else ""]
