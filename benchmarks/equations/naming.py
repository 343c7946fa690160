"""Which tag a lasting bias is put down to: python -m benchmarks.equations.naming DATA

Each tag that the equations can check is biased in turn, up or down, with no model.
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.equations.cases import Case, made_up, published
from benchmarks.equations.speed import Race
from pipeline.engine import Pipeline
from pipeline.types import Block, Results, Status

BIAS, ROWS = 8.0, 120  # deviations, and how long it lasts
SEEN = 2.0  # the least score in one row, of a bias that is worth trying
OUTCOMES = ("Named alone", "Named, or a leak", "In a tie", "Several alarms", "Missed", "Wrong")


def biased(case: Case, tag: str, size: float, onset: int, seed: int = 0) -> Results:
    """Noisy readings of the case's solution, with the tag off by so many deviations."""
    race, tags = Race(case, 0), list(case["measured"])
    errors = np.random.default_rng(seed).standard_normal((onset + ROWS, len(tags)))
    errors[onset:, tags.index(tag)] += size
    values = race.first[race.measured] + errors * race.errors.variance[race.measured] ** 0.5
    return Pipeline(race.spec).process(Block.of(np.arange(len(values), dtype=float), values))


def outcome(case: Case, tag: str, results: Results) -> str:
    """Wrong is any word of an alarm without the tag, or another replaced in over five rows."""
    findings, others = results.findings, [name != tag for name in case["measured"]]
    replaced = (results.status[:, others] == Status.SUBSTITUTED).sum(axis=0).max()
    if replaced > 5 or any(tag not in each.tags for each in findings):
        return "Wrong"
    if (raised := sum(each.change == "raised" for each in findings)) != 1:
        return "Several alarms" if raised else "Missed"
    if findings[-1].kind != "sensor":
        return "Named, or a leak"
    return "Named alone" if findings[-1].tags == (tag,) else "In a tie"


def checked(case: Case) -> list[str]:
    race = Race(case, 0)
    h = race.solver.linearised.spread(race.errors).h[:, race.measured]
    scores = BIAS * np.sqrt((h**2).sum(axis=0) * race.errors.variance[race.measured])
    return [tag for tag, score in zip(case["measured"], scores, strict=True) if score > SEEN]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    # Half the readings of a true value that is at its bound are out of range.
    cases = [c for c in published(parser.parse_args().data) if "at_bound" not in c["expected"]]
    print(f"| The bias begins | {' | '.join(OUTCOMES)} |\n{'|---' * (len(OUTCOMES) + 1)}|")
    for onset in (60, 0):
        tally, wrong = Counter[str](), []
        trials = [(case, tag) for case in (*cases, *made_up()) for tag in checked(case)]
        for seed, (case, tag) in enumerate(trials):
            found = outcome(case, tag, biased(case, tag, BIAS * (-1) ** seed, onset, seed))
            tally[found] += 1
            wrong += [f"{case['name']}.{tag}"] * (found == "Wrong")
        cells = " | ".join(str(tally[each]) for each in OUTCOMES)
        print(f"| At row {onset + 1} | {cells} {', '.join(wrong)} |", flush=True)


if __name__ == "__main__":
    main()
