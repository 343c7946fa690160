"""Widen a node's limits by what the running plant has shown to be harmless.

A live refit sees a few thousand rows, and may miss what the plant does once a day. An excursion
of the evidence that stayed below the limit and came back by itself was no fault, so the next one
like it should be further from the limit. A drift never comes back, and so is never learned here.
"""

from typing import Any

from pipeline.jit import kernel

# By scale, in standard deviations: about the furthest that noise alone goes in MEMORY rows.
FURTHEST = (0.0, 4.4, 4.0, 3.6, 3.2)
FAULTY = 5.7  # from here on, the arbiter accuses
MEMORY = 300_000.0


@kernel
def note_excursion(node: Any, k: int, variance: float) -> None:
    """Follow the evidence at scale k, which this row judged by `variance`."""
    evidence = node.residual[k]
    if evidence * node.excursion[k] <= 0:
        node.allowance[k] = max(node.allowance[k], node.called_for[k])
        node.excursion[k], node.called_for[k] = evidence, 0.0
    if node.doubted or evidence**2 > FAULTY**2 * variance:
        node.called_for[k] = -1.0
    elif node.called_for[k] >= 0:
        lacking = (evidence / FURTHEST[k]) ** 2 - variance
        if lacking > 0:
            node.called_for[k] = max(node.called_for[k], node.allowance[k] + lacking)
    node.allowance[k] *= 1 - 1 / MEMORY
