"""What a node stores while its load changes, as a linear filter on the past of each side.

The memory is a chain of first-order smoothers. With a smoothing of 1 it is a delay line, and with
feedback a recursive filter, so the same chain also carries the ARMA models' Kalman filters.
"""

from typing import Any

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Floats, Mask, Records
from pipeline.witnesses.balances.state import AS_READ, BANDS, CLEANED, NODE, STATIC, TAPS, VIEWS

ALONE = 1.75  # times as much: noise often moves one side that far, but seldom both at once
STORED_ERROR, TAIL_ERROR = 0.05, 0.01
SETTLING = 24  # rows in which a fresh memory finds out what is in storage


@kernel
def residual(node: Any, view: int) -> float:
    """The imbalance that the node's model doesn't explain."""
    model = node.model
    total = node.sides[2] + node.constant - model.offset[view]
    total += model.gain[view, 0] * node.sides[0] + model.gain[view, 1] * node.sides[1]
    if view == STATIC or not model.dynamic:
        return float(total)
    cleaned = as_read = total
    for side in range(2):
        for tap in range(TAPS):
            cleaned -= model.taps[view, side, tap] * node.memory[CLEANED, side, tap]
            as_read -= model.taps[view, side, tap] * node.memory[AS_READ, side, tap]
    # A reading that was distrusted may have been the start of a true step. Keep both stories.
    return float(as_read if node.split and abs(as_read) < abs(cleaned) else cleaned)


@kernel
def feel_movement(node: Any) -> None:
    """Note how far each side has lately moved, and how surely both have: no one meter does that."""
    memory, calm = node.memory, node.model.calm
    node.moved[0] = node.moved[1] = 0.0
    for band, (newer, older, noise, share) in enumerate(BANDS):
        rise_in = memory[CLEANED, 0, newer] - memory[CLEANED, 0, older]
        rise_out = memory[CLEANED, 1, older] - memory[CLEANED, 1, newer]
        if newer == 0:
            rise_in += (node.sides[0] - memory[CLEANED, 0, 0]) / 2
            rise_out -= (node.sides[1] - memory[CLEANED, 1, 0]) / 2
        node.moved[0] = max(node.moved[0], share * (abs(rise_in) - ALONE * noise * calm[0]))
        node.moved[1] = max(node.moved[1], share * (abs(rise_out) - ALONE * noise * calm[1]))
        # An estimate repeats the other side's noise, so the two are then one witness.
        margin = ALONE * noise if node.doubted or node.echo else noise
        inflow, outflow = abs(rise_in) - margin * calm[0], abs(rise_out) - margin * calm[1]
        node.swings[band] = share * max(abs(rise_in), abs(rise_out))
        if node.echo:  # and its moves, so the readings themselves must show them too
            read_in = memory[AS_READ, 0, newer] - memory[AS_READ, 0, older]
            read_out = memory[AS_READ, 1, older] - memory[AS_READ, 1, newer]
            inflow = min(inflow, abs(read_in) - noise * calm[0])
            outflow = min(outflow, abs(read_out) - noise * calm[1])
        both = 0.0
        if inflow > 0 and outflow > 0 and rise_in * rise_out > 0:
            # The side that lags has barely begun to move when the imbalance is already large.
            both = min(1.0, 8 * min(inflow, outflow) / max(inflow, outflow))
        node.both[band] = node.both_nearby[band] = both


@kernel
def movement(node: Any, view: int) -> float:
    """How far the load has moved, by the word of the sides that the view trusts."""
    agreed = 0.0
    for band in range(len(BANDS)):  # each by itself, or a slow move would excuse a meter's step
        agreed = max(agreed, node.swings[band] * node.both_nearby[band])
    inflow = node.moved[0] if view >= 2 else 0.0
    return max(agreed, inflow, node.moved[1] if view % 2 else 0.0)


@kernel
def storage_doubt(node: Any, view: int, unexplained: float) -> float:
    """How wrong a model of storage may be: by a share of what it stores, and in its slow tail."""
    if not node.model.dynamic:
        return 0.0
    doubt: float = STORED_ERROR * abs(residual(node, view | STATIC) - unexplained)
    side = 1 if view == 1 else 0
    tail: float = abs(node.sides[side] - node.memory[CLEANED, side, TAPS - 1])
    return doubt + TAIL_ERROR * tail


@kernel
def realign(node: Any, rate: float) -> None:
    """Pull the leading side's memory toward what the other side implies."""
    for side in range(2):
        total = 0.0
        for tap in range(TAPS):
            total += node.model.taps[0, side, tap]
        if total < -0.2 and node.doubted != 2 - side:
            node.split = 0
            gap = residual(node, 0)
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
    for story in range(2):
        for side in range(2):
            flow = entering = node.sides[side] + story * node.withheld[side]
            if model.feedback[0] != 0:
                for tap in range(TAPS):
                    entering -= model.feedback[tap] * (memory[story, side, tap] - flow)
            for tap in range(TAPS):
                before = memory[story, side, tap]
                moved = before + model.smoothing[tap] * (entering - before)
                if 0 < node.age * model.smoothing[tap] < 1:
                    # A young tap holds the plain mean, or its first reading would look like a move.
                    moved = before + (flow - before) / node.age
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
        feel_movement(node)
        for view in range(VIEWS):
            moves[row, view] = movement(node, view)
        remember(node, afresh)
