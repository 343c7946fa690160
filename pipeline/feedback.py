"""What a person's word does to what the pipeline knows. Each says what it did, in a sentence."""

from collections.abc import Sequence

from pipeline.comparison import listed
from pipeline.engine import Pipeline
from pipeline.types import Finding

OFFSETS = (None, "bias", "drift", "unclassified")  # the faults that an offset describes
HEADROOM = 1.5  # times an excused offset: noise alone must not raise its alarm again
AGREEMENT = 0.25  # share of the error found, within which the offset seen is the same one


def recalibrated(
    pipeline: Pipeline, tag: str, found: float | None, seen: tuple[float, float] | None
) -> str:
    """The reference stays, since a mended sensor returns to it, unless the bench disproves it.

    `seen` is the offset against it with its uncertainty, from just before the work or after it.
    """
    if found is not None and seen is not None:
        offset, doubt = seen
        if abs(offset) > doubt and abs(offset - found) > max(doubt, AGREEMENT * abs(found)):
            pipeline.relearn([tag])
            return (
                f"The offset seen was {offset:+.3g}, so the reference was wrong. "
                "It is learned anew."
            )
    column = pipeline.tags.index(tag)
    pipeline.pardon([column])
    pipeline.allow(column, 0.0)
    for witness in pipeline.witnesses.values():
        witness.acquit(column)
    return "The reference stays, so an error that is still there will be found again."


def false_alarm(pipeline: Pipeline, finding: Finding) -> str:
    """The reference stays and the limit widens, so an error that grows is still found.

    A balance can't be let off for one tag, since it would blame the next. Its gap is learned.
    """
    size, by_peers = finding.evidence.size, finding.evidence.test in ("peers", "reference")
    if size is None or finding.fault not in OFFSETS or not by_peers:
        return plant_changed(pipeline, finding.tags)
    columns, arbiter = [pipeline.tags.index(tag) for tag in finding.tags], pipeline.arbiter
    allowed = []
    for column in columns:
        sizes = size, arbiter.errors["size"][column], arbiter.explanations["size"][column]
        allowed.append(HEADROOM * float(max(map(abs, sizes))))
        pipeline.allow(column, allowed[-1])
    pipeline.pardon(columns)
    return (
        f"The reference stays, and an offset of up to {max(allowed):.3g} on "
        f"{listed(finding.tags)} raises no alarm."
    )


def plant_changed(pipeline: Pipeline, tags: Sequence[str] | None) -> str:
    """The old reference is dropped, for these tags or for all."""
    pipeline.relearn(tags)
    pipeline.arbiter.plant["unrest"] = 0.0  # or a process alarm would take its time to end
    return f"The reference of {listed(tags) if tags else 'every tag'} is learned anew."
