"""What `fit` says when it is done."""

import json
from collections.abc import Iterator

from agent.config.problems import dotted
from agent.terminal import counted, table
from connectors.history.account import some
from connectors.history.vocabulary import unit_in
from pipeline.spec import AssetSpec
from pipeline.types import Capability, Survey

_HEADINGS = ["tag", "noise", "smallest bias", "smallest drift", "substitute ±", "vouched for by"]


def survey_lines(name: str, spec: AssetSpec, survey: Survey, rows_in_file: int) -> Iterator[str]:
    of_all = f" of {rows_in_file:,}" if survey.rows < rows_in_file else ""
    covered = sum(each.smallest_bias is not None for each in survey.capabilities)
    yield ""
    yield (
        f"Asset {name}: learned from {survey.rows:,}{of_all} rows, with "
        f"{counted(survey.modes, 'operating mode')}. A lasting bias can be found on {covered:,} "
        f"of {counted(len(survey.capabilities), 'tag')}."
    )
    body = [_row(each, spec.tags[each.tag].unit) for each in survey.capabilities]
    descriptions = [spec.tags[each.tag].description for each in survey.capabilities]
    last = ["description" if any(descriptions) else "", *descriptions]
    rows = [[*row, cell] for row, cell in zip([_HEADINGS, *body], last, strict=True)]
    yield from table(rows, "<>>>><<")
    if spec.physics and spec.physics.file:
        yield "A model file holds no code: give -c with --model to use this asset's own physics."
    if survey.imbalances:
        yield "Declared balances:"
        yield from (f"  {sentence}" for sentence in survey.imbalances)
    if survey.equations:
        yield "Reconciliation:"
        yield from (f"  {sentence}" for sentence in survey.equations)
    if survey.suggested_balances:
        yield f"Balances seen in the data. Add the real ones under [{dotted(('assets', name))}]:"
        yield "  balances = ["
        yield from (f"    {json.dumps(b, ensure_ascii=False)}," for b in survey.suggested_balances)
        yield "  ]"


def _row(capability: Capability, unit: str) -> list[str]:
    smallest = capability.smallest_bias, capability.smallest_drift
    sizes = capability.noise, *smallest, capability.substitute_error
    return [
        f"{capability.tag} [{unit}]"
        if unit and unit != unit_in(capability.tag)
        else capability.tag,
        *("-" if size is None else f"{float(f'{size:.3g}'):g}" for size in sizes),
        "; ".join(filter(None, [_support(capability), capability.remark])),
    ]


def _support(capability: Capability) -> str:
    others = [witness for witness in capability.witnesses if witness != "past"]
    if not others:
        return "only its own past" if capability.witnesses else "nothing can check it"
    return ": ".join(filter(None, [", ".join(others), some(list(capability.vouched_by), 4)]))
