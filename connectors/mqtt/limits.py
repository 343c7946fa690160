"""How large and how fast a broker takes messages: as it says, or as its refusals show."""

import logging
import math
import time

LARGEST_PACKET = 268_435_455
SMALLEST_GUESS = 512  # bytes; a smaller message is refused for another reason
SHORTEST_PAUSE, LONGEST_PAUSE = 0.01, 5.0
WARY_FOR = 60.0  # seconds after the last refusal
_HEADER = 12  # bytes around a topic and its payload

log = logging.getLogger(__name__)


def packet_size(topic: str, payload: bytes = b"") -> int:
    return len(topic.encode()) + len(payload) + _HEADER


class SizeLimit:
    def __init__(self, configured: int | None) -> None:
        self.stated = self.guessed = LARGEST_PACKET
        self._configured = configured or LARGEST_PACKET
        self._proven = 0

    @property
    def known(self) -> int:
        return min(self._configured, self.stated)

    @property
    def bytes(self) -> int:
        return min(self._configured, self.stated, self.guessed)

    def accepted(self, size: int) -> None:
        self._proven = max(self._proven, size)

    def suspect(self, size: int) -> bool:
        """A packet was refused, perhaps for its size. True if a smaller one is worth trying."""
        if size <= self._proven:  # the limit may have been lowered since
            self._proven = 0
        if size <= SMALLEST_GUESS:
            self.guessed = LARGEST_PACKET
            return False
        if size <= self.guessed:
            self.guessed = max(size // 2, self._proven, SMALLEST_GUESS)
            log.warning(
                "The broker did not take %d bytes, so frames are split at %d. "
                "If you know its limit, set mqtt.max_packet_size.",
                size,
                self.guessed,
            )
        return True


class Throttle:
    """Pauses that double while the broker says that its quota is used up."""

    def __init__(self) -> None:
        self._pause = 0.0
        self._resume = self._wary_until = -math.inf

    @property
    def rest(self) -> float:
        """Seconds until anything may be sent."""
        return max(self._resume - time.monotonic(), 0.0)

    @property
    def wary(self) -> bool:
        """Whether another refusal is to be expected."""
        return time.monotonic() < self._wary_until

    def be_wary(self) -> None:
        self._wary_until = time.monotonic() + WARY_FOR

    def slow_down(self) -> bool:
        """False once waiting has been tried, and has not helped."""
        self.be_wary()
        if self.rest:  # sent before the pause began
            return True
        if self._pause >= LONGEST_PAUSE:
            return False
        self._pause = min(max(2 * self._pause, SHORTEST_PAUSE), LONGEST_PAUSE)
        self._resume = time.monotonic() + self._pause
        return True

    def speed_up(self) -> None:
        self._pause /= 4
