"""Posts one webhook's messages in order, from a queue on disk, until each is taken."""

import asyncio
import hashlib
import logging
import time
from http import HTTPStatus
from pathlib import Path

import aiohttp

from agent.webhooks.settings import WebhookSettings
from connectors.outbox.queue import Outbox
from connectors.outbox.settings import OutboxSettings
from connectors.outbox.store import Lane
from connectors.readings import Trouble
from connectors.tasks import Backoff
from pipeline.errors import UserError

# These fault the message, so to send it again would only hold up the rest.
HOPELESS = (
    HTTPStatus.BAD_REQUEST,
    HTTPStatus.CONFLICT,
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    HTTPStatus.UNPROCESSABLE_ENTITY,
)
LOSS_LINGERS = 60.0  # seconds for which a lost message counts as trouble

log = logging.getLogger(__name__)


class _Patience(Backoff):
    LONGEST = 300.0


class Courier:
    def __init__(self, name: str, settings: WebhookSettings, folder: Path) -> None:
        self.name, self.settings = name, settings
        try:
            self._url, self._headers = settings.address(), _headers(settings)
        except UserError as error:
            raise UserError(f"webhooks.{name}: {error}") from error
        self.queue = Outbox(folder, OutboxSettings(max_megabytes=settings.max_megabytes))
        self._news = asyncio.Event()
        self._failure: Trouble | None = None
        self._loss: Trouble | None = None

    @property
    def trouble(self) -> Trouble | None:
        lately = self._loss and time.monotonic() - self._loss.since < LOSS_LINGERS
        return self._failure or (self._loss if lately else None)

    def send(self, body: bytes) -> None:
        dropped = self.queue.dropped
        self.queue.put(Lane.ALARMS, "", body)
        self.queue.commit()
        if self.queue.dropped > dropped:
            self._lose("its queue is full, so the oldest messages were dropped")
        self._news.set()

    async def run(self) -> None:
        backoff, timeout = _Patience(), aiohttp.ClientTimeout(self.settings.timeout)
        async with aiohttp.ClientSession(timeout=timeout, headers=self._headers) as session:
            while True:
                self._news.clear()
                if not (waiting := self.queue.waiting(Lane.ALARMS, 0, 1)):
                    await self._news.wait()
                    continue
                reason, rest = await self._post(session, waiting[0].payload)
                self._note(reason)
                if reason:
                    backoff.failed()
                    await asyncio.sleep(max(backoff.remaining, rest))
                else:
                    backoff.succeeded()
                    self.queue.accept(Lane.ALARMS, waiting[0].id)
                    self.queue.commit()

    async def _post(self, session: aiohttp.ClientSession, body: bytes) -> tuple[str | None, float]:
        """Why it must be sent again, and the seconds to wait. No reason quotes the secret URL."""
        key = {"Idempotency-Key": hashlib.sha256(body).hexdigest()[:32]}
        try:
            async with session.post(
                self._url, data=body, headers=key, allow_redirects=False
            ) as response:
                status, rest = response.status, response.headers.get("Retry-After", "")
        except TimeoutError:
            return f"it gave no answer in {self.settings.timeout:g} s", 0.0
        except aiohttp.ClientSSLError:
            return "its TLS certificate is not trusted, or it does not speak TLS", 0.0
        except (aiohttp.ClientError, OSError) as error:
            return f"it can't be reached ({type(error).__name__})", 0.0
        if status in HOPELESS:
            self._lose(f"it rejected a message with HTTP {status}, which was dropped")
        elif not HTTPStatus.OK <= status < HTTPStatus.MULTIPLE_CHOICES:
            wait = min(float(rest), _Patience.LONGEST) if rest.isdecimal() else 0.0
            return f"it answers HTTP {status}", wait
        return None, 0.0

    def _note(self, reason: str | None) -> None:
        if reason and not self._failure:
            log.warning("Webhook %s does not deliver: %s. Trying again.", self.name, reason)
        elif self._failure and not reason:
            log.info("Webhook %s delivers again.", self.name)
        since = self._failure.since if self._failure else time.monotonic()
        self._failure = Trouble(f"{self.name}: {reason}", since) if reason else None

    def _lose(self, reason: str) -> None:
        log.warning("Webhook %s: %s.", self.name, reason)
        if not self.trouble:
            self._loss = Trouble(f"{self.name}: {reason}", time.monotonic())


def _headers(settings: WebhookSettings) -> dict[str, str]:
    headers = {"Content-Type": "application/json", "User-Agent": "tagwarden"}
    if settings.token:
        token = settings.token.reveal().strip()
        if not (token.isascii() and token.isprintable()):
            raise UserError("the token must be one line of ASCII characters")
        headers["Authorization"] = f"Bearer {token}"
    return headers
