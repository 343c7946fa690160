"""All the witnesses of one asset, heard together."""

from typing import NamedTuple

from pipeline.jit import kernel
from pipeline.types import Records
from pipeline.witnesses.balances import kernels as balances
from pipeline.witnesses.balances.state import BalanceState
from pipeline.witnesses.interface import Step
from pipeline.witnesses.past import kernels as past
from pipeline.witnesses.past.state import PastState
from pipeline.witnesses.peers import kernels as peers
from pipeline.witnesses.peers.relation import PeersState

NAMES = ("past", "peers", "balances", "physics")
PAST, PEERS, BALANCES, PHYSICS = range(len(NAMES))
WITNESSES = len(NAMES)


class Panel(NamedTuple):
    """Physics runs users' Python, so the engine hears it and leaves its testimony here."""

    past: PastState
    peers: PeersState
    balances: BalanceState
    testimony: Records  # witnesses by tags


@kernel
def hear_past(panel: Panel, row: Records, step: Step) -> None:
    past.score(panel.past, row, step, panel.testimony[PAST])


@kernel
def hear_others(panel: Panel, row: Records, step: Step) -> None:
    """Ask the witnesses whose word depends on which tags are trusted."""
    peers.score(panel.peers, row, step, panel.testimony[PEERS])
    balances.score(panel.balances, row, step, panel.testimony[BALANCES])


@kernel
def teach(panel: Panel, row: Records, step: Step) -> None:
    past.learn(panel.past, row, step)
    peers.learn(panel.peers, row, step, panel.testimony[PEERS])
    balances.learn(panel.balances, row, step)
