"""Set readings aside while their tag's `ignore_when` holds."""

import numpy as np

from pipeline.errors import UserError
from pipeline.expressions.arrays import evaluate, require_answer
from pipeline.expressions.syntax import CONDITION, Step, parse
from pipeline.reconciliation.system import units_of
from pipeline.spec import AssetSpec
from pipeline.types import Block, Floats, Quality


class Conditions:
    """A condition sees the readings as they came. While it can't be told, it doesn't hold."""

    def __init__(self, spec: AssetSpec) -> None:
        if problems := condition_problems(spec):
            raise UserError("\n".join(f"tags.{tag}.ignore_when: {why}" for tag, why in problems))
        self._columns = {name: column for column, name in enumerate(spec.tags)}
        tags: dict[str, list[int]] = {}  # many tags share one condition
        for column, tag in enumerate(spec.tags.values()):
            if tag.ignore_when:
                tags.setdefault(tag.ignore_when, []).append(column)
        self._conditions = [(_read(text, spec), columns) for text, columns in tags.items()]

    def apply(self, block: Block) -> Block:
        if not self._conditions:
            return block

        def reading(name: str) -> Floats:
            column = self._columns[name]
            usable = block.quality[:, column] < Quality.BAD
            return np.where(usable, block.values[:, column], np.nan)

        quality = block.quality.copy()
        for steps, columns in self._conditions:
            rows = np.abs(evaluate(steps, len(block.time), reading)) > 0
            quality[rows.nonzero()[0][:, None], columns] = Quality.IGNORED
        return block._replace(quality=quality)


def condition_problems(spec: AssetSpec) -> list[tuple[str, str]]:
    """Each tag whose `ignore_when` is wrong, and why."""
    problems, read = [], dict[str, set[str]]()
    for name, tag in spec.tags.items():
        if not (text := tag.ignore_when):
            continue
        try:
            read[text] = read.get(text) or {step.name for step in _read(text, spec) if step.name}
            if not read[text] - {name}:
                raise UserError("it must name another tag; for a tag's own range, use min and max")
        except UserError as error:
            problems.append((name, str(error)))
    return problems


def _read(text: str, spec: AssetSpec) -> list[Step]:
    steps = units_of(spec).convert(parse(text, spec.tags, CONDITION))
    require_answer(steps)
    return steps
