"""What a server says of its own health (OPC 10000-4, 6.6.2.4; OPC 10000-5, 12.6)."""

import math
from typing import NamedTuple

from asyncua.ua.object_ids import ObjectIds

from connectors.opcua.nodes import NodeName
from connectors.opcua.reader import Reader
from connectors.opcua.session import Session

HEALTHY, BEST = 200, 255

_NODES = (
    ObjectIds.Server_ServerStatus_State,
    ObjectIds.Server_ServiceLevel,
    ObjectIds.Server_NamespaceArray,
)
_STOPPED = {
    1: "Failed",
    2: "NoConfiguration",
    3: "Suspended",
    4: "Shutdown",
    6: "CommunicationFault",
}
_UNUSABLE = {0: "in maintenance", 1: "without data"}


class Vitals(NamedTuple):
    state: int
    level: int  # ServiceLevel
    namespaces: list[str]

    @property
    def outage(self) -> str | None:
        """Why none of its values can be believed."""
        if self.state in _STOPPED:
            return f"is in the state {_STOPPED[self.state]}"
        if self.level in _UNUSABLE:
            return f"is {_UNUSABLE[self.level]} (ServiceLevel {self.level})"
        return None


class Pulse:
    def __init__(self, session: Session) -> None:
        self._reader = Reader(session, [NodeName(0, node) for node in _NODES], max_age=0)

    async def take(self) -> Vitals:
        """What the server does not say counts as well."""
        samples = await self._reader.read()
        state, level = (
            default if math.isnan(number) or status >> 31 else int(number)
            for number, status, default in zip(
                samples.numbers, samples.status, (0, BEST), strict=False
            )
        )
        uris = samples.others[2].Value if 2 in samples.others else None
        return Vitals(state, level, uris if isinstance(uris, list) else [])
