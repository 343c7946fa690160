"""The [webhooks.NAME] tables."""

from datetime import datetime, timedelta
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta, Struct

from agent.payloads import Event
from connectors.secrets import Secret
from pipeline.errors import UserError
from pipeline.types import Severity

DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


class WebhookSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """An HTTP address that is sent alarms and the weekly worklist."""

    url: Annotated[str, Meta(description="Where to post, over http or https.")] | None = None
    secret_url: (
        Annotated[Secret, Meta(description="In place of a `url` that holds a key.")] | None
    ) = None
    token: Annotated[Secret, Meta(description="Sent as a bearer token.")] | None = None
    format: Annotated[
        Literal["json", "chat"],
        Meta(description="`chat` sends only `text`; `json` adds the alarm or the entries."),
    ] = "json"
    events: Annotated[tuple[Event, ...], Meta(description="The alarm events that are sent.")] = (
        "raised",
        "cleared",
    )
    severity: Annotated[Severity, Meta(description="The least severity that is sent.")] = "low"
    worklist: Annotated[
        str, Meta(description='When to send the worklist, in the box\'s time zone; or "never".')
    ] = "monday 06:00"
    timeout: Annotated[float, Meta(gt=0, le=300, description="Seconds to wait for an answer.")] = 10
    max_megabytes: Annotated[
        float,
        Meta(ge=0.1, le=1000, description="Disk for what waits. The oldest is dropped first."),
    ] = 10.0

    def address(self) -> str:
        """Raises `UserError`, which never quotes it."""
        url = (self.secret_url.reveal() if self.secret_url else self.url or "").strip()
        try:
            parts = urlsplit(url)
            if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
                parts.hostname.encode("idna")
                if "@" in parts.netloc and (self.token or not self.secret_url):
                    raise UserError("a login in the URL needs `secret_url`, and no `token`")
                return url
        except ValueError:
            pass
        raise UserError("write the URL as https://HOST/PATH or http://HOST:PORT/PATH")

    def last_slot(self, now: float) -> float | None:
        """The latest time, up to now, at which the worklist was due. Raises `ValueError`."""
        if self.worklist.lower() == "never":
            return None
        day, clock = self.worklist.lower().split()
        hour, minute = map(int, clock.split(":"))
        local = datetime.fromtimestamp(now)  # noqa: DTZ006  # the box's wall clock is what is meant
        slot = local.replace(hour=hour, minute=minute, second=0, microsecond=0, fold=0)
        slot -= timedelta(days=(local.weekday() - DAYS.index(day)) % 7)
        return (slot if slot.timestamp() <= now else slot - timedelta(weeks=1)).timestamp()

    def problems(self, name: str) -> list[str]:
        found = []
        if (self.url is None) == (self.secret_url is None):
            found.append(f"webhooks.{name}: give either url or secret_url")
        elif self.url is not None:
            try:
                self.address()
            except UserError as error:
                found.append(f"webhooks.{name}.url: {error}")
        try:
            self.last_slot(1e9)
        except ValueError:
            found.append(f'webhooks.{name}.worklist: write it as "monday 06:00", or "never"')
        return found
