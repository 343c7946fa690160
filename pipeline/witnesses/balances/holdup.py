"""What a node stores while its load changes, as a linear filter on the past of each side.

The memory is a chain of first-order smoothers. With a smoothing of 1 it is a delay line, and with
feedback a recursive filter, so the same chain also carries the ARMA models' Kalman filters.
"""

from typing import Any

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Floats, Mask, Records
from pipeline.witnesses.balances.state import AS_READ, CLEANED, NODE, STATIC, TAPS, VIEWS

# A side's movement is a newer tap minus an older one, less what its noise could make: steps, ramps
# and slow ramps each show best in one band.
BANDS = ((0, 3, 1.7), (1, 4, 1.1), (3, 5, 0.45))
SETTLING = 24  # rows in which a fresh memory finds out what is in storage


@kernel
def residual(node: Any, view: int) -> float:
    """The imbalance that the node's model doesn't explain."""
    model = node.model
    total: float = node.sides[2] + node.constant - model.offset[view]
    total += model.gain[view, 0] * node.sides[0] + model.gain[view, 1] * node.sides[1]
    if view == STATIC or not model.dynamic:
        return total
    cleaned = as_read = total
    for side in range(2):
        for tap in range(TAPS):
            cleaned -= model.taps[view, side, tap] * node.memory[CLEANED, side, tap]
            as_read -= model.taps[view, side, tap] * node.memory[AS_READ, side, tap]
    # A reading that was distrusted may have been the start of a true step. Keep both stories.
    return as_read if node.split and abs(as_read) < abs(cleaned) else cleaned


@kernel
def movement(node: Any, view: int) -> float:
    """How far the load has lately moved, in a way that one faulty meter can't fake."""
    memory, calm = node.memory, node.model.calm
    largest = 0.0
    for newer, older, noise in BANDS:
        rise_in = memory[CLEANED, 0, newer] - memory[CLEANED, 0, older]
        rise_out = memory[CLEANED, 1, older] - memory[CLEANED, 1, newer]
        if newer == 0:
            rise_in += (node.sides[0] - memory[CLEANED, 0, 0]) / 2
            rise_out -= (node.sides[1] - memory[CLEANED, 1, 0]) / 2
        inflow = max(0.0, abs(rise_in) - noise * calm[0])
        outflow = max(0.0, abs(rise_out) - noise * calm[1])
        if view:
            move = max(inflow, outflow) if view == STATIC else outflow if view == 1 else inflow
        else:
            # The side that lags has barely begun to move when the imbalance is already large.
            move = min(max(inflow, outflow), 8 * min(inflow, outflow)) * (rise_in * rise_out > 0)
        largest = max(largest, move)
    return largest


@kernel
def realign(node: Any, rate: float) -> None:
    """Pull the leading side's memory toward what the other side implies."""
    for side in range(2):
        total = 0.0
        for tap in range(TAPS):
            total += node.model.taps[0, side, tap]
        if total < -0.2 and node.doubted != 2 - side:
            node.split = 0
            gap = residual(node, node.doubted * 0)  # a literal 0 would compile it a second time
            if node.doubted:
                gap -= residual(node, node.doubted)
            for story in range(1 if node.doubted else 2):
                for tap in range(TAPS):
                    node.memory[story, side, tap] += rate * gap / total


@kernel
def remember(node: Any, afresh: bool) -> None:
    """Move the memory on by one period, or start it at rest."""
    model, memory = node.model, node.memory
    node.split = max(0, node.split - 1)
    for story in range(2 if model.dynamic else 1):
        for side in range(2):
            flow = entering = node.sides[side] + story * node.withheld[side]
            if model.feedback[0] != 0:
                for tap in range(TAPS):
                    entering -= model.feedback[tap] * (memory[story, side, tap] - flow)
            for tap in range(TAPS):
                before = memory[story, side, tap]
                moved = before + model.smoothing[tap] * (entering - before)
                memory[story, side, tap] = flow if afresh else moved
                entering = before


def recall(model: Records, sides: Floats, follows: Mask) -> tuple[Floats, Floats]:
    """Run one node's model through finite history: its memory and movements before each row."""
    nodes = np.zeros(1, NODE)
    nodes["model"] = model
    memories, moves = np.empty((len(sides), 2, TAPS)), np.empty((len(sides), VIEWS))
    _recall(nodes, np.ascontiguousarray(sides), np.array(follows), memories, moves)
    return memories, moves


@kernel
def _recall(nodes: Records, sides: Floats, follows: Mask, memories: Floats, moves: Floats) -> None:
    node = nodes[0]
    for row in range(len(sides)):
        for side in range(2):
            node.sides[side] = sides[row, side]
        afresh = row == 0 or not follows[row]
        if afresh:
            remember(node, afresh)
        for side in range(2):
            for tap in range(TAPS):
                memories[row, side, tap] = node.memory[CLEANED, side, tap]
        for view in range(VIEWS):
            moves[row, view] = movement(node, view)
        remember(node, afresh)
