"""Every message that Tagwarden publishes or accepts over MQTT, and its topic.

The JSON Schemas in `schemas/` are generated from these types, so docstrings are public.
"""

import hashlib
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, TypeAlias

import msgspec
from msgspec import Meta, Struct

from agent.ne107 import HEALTH_BY_CODES, Health
from agent.reconciled import Reconciled, period_total, reconciled_row
from pipeline.errors import UserError
from pipeline.types import FAULT_NAMES, STATUS_NAMES, Floats, Indices, Results, Severity

PREFIX = "tagwarden"
AGENT = "_agent"  # stands in for the asset in alarms about sources and the agent itself
RECORD = "command"  # stands in for the id in the history's lines on what a person did
LARGEST_COMMAND = 16_384

_UNFIT_FOR_TOPIC = re.compile(
    "^\\$|[/+#%\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff"
    + "".join(chr(plane << 16 | end) for plane in range(1, 17) for end in (0xFFFE, 0xFFFF))
    + "]"
)
_LONGEST_SEGMENT = 1000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Time = Annotated[str, Meta(description="ISO 8601, UTC.", extra_json_schema={"format": "date-time"})]
Kind = Literal["sensor", "process", "source", "agent"]
State = Literal[
    "normal",
    "unacknowledged",
    "acknowledged",
    "returned_unacknowledged",
    "shelved",
    "suppressed",
    "folded",
    "out_of_service",
]
Event = Literal[
    "raised",
    "updated",
    "cleared",
    "acknowledged",
    "shelved",
    "unshelved",
    "suppressed",
    "unsuppressed",
    "out_of_service",
    "in_service",
]
FeedbackEvent = Literal["relearned", "recalibrated", "false_alarm", "plant_changed", "undone"]
Verb = Literal[
    "acknowledge",
    "shelve",
    "unshelve",
    "out_of_service",
    "in_service",
    "relearn",
    "recalibrated",
    "false_alarm",
    "plant_changed",
    "undo",
]
if TYPE_CHECKING:
    StatusName: TypeAlias = str
    FaultName: TypeAlias = str
else:  # so that the schema lists the names
    StatusName, FaultName = Literal[STATUS_NAMES], Literal[FAULT_NAMES[1:]]


class Result(Struct, omit_defaults=True, gc=False):
    """The verdict on one reading. A field that is left out is null."""

    raw: Annotated[float | None, Meta(description="What the source gave.")]
    value: Annotated[float | None, Meta(description="What to use: raw, unless substituted.")]
    uncertainty: Annotated[float | None, Meta(description="Half-width of the 95 % interval.")]
    status: StatusName
    fault: FaultName | None = None
    reconciled: Annotated[float | None, Meta(description="Closes the balances.")] = None
    ne107: Annotated[Health | None, Meta(description="NAMUR NE 107; left out if all is well.")] = (
        None
    )
    checked: Annotated[
        bool | None, Meta(description="Whether anything could have found a bias in it.")
    ] = None


class Data(Struct, omit_defaults=True, gc=False):
    """One frame of one asset, on data/<asset>."""

    seq: Annotated[int, Meta(description="Rises by one per message and asset, across restarts.")]
    time: Time
    tags: dict[str, Result]
    kpis: dict[str, float | None] | None = None
    partial: Annotated[
        bool, Meta(description="Some tags are left out: unchanged, or in another message.")
    ] = False
    late: Annotated[bool, Meta(description="Older than messages before it: not live.")] = False
    kpi_uncertainty: Annotated[
        dict[str, float | None] | None, Meta(description="Half-width of the 95 % interval.")
    ] = None
    reconciliation: Reconciled | None = None


class AlarmEvidence(Struct, frozen=True, kw_only=True):
    """Why the alarm was raised."""

    test: str
    statistic: float | None = None
    limit: float | None = None
    size: Annotated[float | None, Meta(description="Reading minus estimate.")] = None
    onset: Time
    reason: Annotated[str | None, Meta(description="The code of the rule that decided.")] = None
    peers: Annotated[tuple[str, ...], Meta(description="The tags it was compared with.")] = ()


class Feedback(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What a person found, in a line of the history."""

    confirms: Annotated[dict[str, bool], Meta(description="By id: was the alarm right?")] = {}
    error: Annotated[float | None, Meta(description="Reading minus truth, as found.")] = None
    offset: Annotated[float | None, Meta(description="The same, as Tagwarden saw it.")] = None
    undoes: Annotated[str | None, Meta(description="The time of the feedback undone.")] = None


class AlarmEvent(Struct, frozen=True, kw_only=True):
    """A change in one alarm, on alarms/<asset>/<id>, and one line of an alarm file."""

    id: str
    event: Literal[Event, FeedbackEvent]  # of which only the history holds the latter
    kind: Kind
    time: Time
    asset: str
    tags: tuple[str, ...]
    fault: str | None
    severity: Severity
    message: str
    action: str
    evidence: AlarmEvidence
    state: Annotated[State, Meta(description="The ISA-18.2 state after this event.")]
    active: Annotated[bool, Meta(description="Whether the abnormal condition is present.")]
    since: Annotated[str, Meta(description="When the condition last became present, ISO 8601.")]
    shelved_until: Time | None = None
    by: Annotated[str | None, Meta(description="Who gave the last command.")] = None
    comment: str | None = None
    feedback: Feedback | None = None

    @property
    def stands(self) -> bool:
        """Whether the broker should retain this event."""
        return self.state not in ("normal", "returned_unacknowledged")


class NoticeEvent(Struct, frozen=True, kw_only=True):
    """Worth knowing, but no alarm, on notices/<asset>."""

    kind: Annotated[str, Meta(description="mode, shutdown, restart, imbalance or learned.")]
    time: Time
    asset: str
    message: str


class AgentStatus(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Retained on status. The last will has little more than `online`."""

    online: bool
    agent: str | None = None
    version: str | None = None
    time: Time | None = None
    started: Time | None = None
    assets: int | None = None
    tags: int | None = None
    sources: Annotated[dict[str, bool] | None, Meta(description="True while connected.")] = None
    alarms: Annotated[int | None, Meta(description="Standing alarms.")] = None
    backlog: Annotated[int | None, Meta(description="Messages waiting in the outbox.")] = None
    dropped: Annotated[int | None, Meta(description="Messages lost at the outbox's cap.")] = None
    overruns: int | None = None
    commands: Annotated[bool | None, Meta(description="Whether commands are obeyed.")] = None
    compiling: Annotated[
        bool | None, Meta(description="True while readings are only screened, at a first start.")
    ] = None


class Command(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """What an operator asks for, on commands. Never retained."""

    command: Verb
    asset: str
    id: Annotated[str | None, Meta(description='The alarm; "*" acknowledges all.')] = None
    tag: Annotated[str | None, Meta(description="The sensor, in place of an alarm.")] = None
    seconds: Annotated[float, Meta(gt=0, description="How long to shelve.")] | None = None
    error: (
        Annotated[float, Meta(description="With recalibrated: reading minus truth, as found.")]
        | None
    ) = None
    by: Annotated[str, Meta(max_length=100)] | None = None
    comment: Annotated[str, Meta(max_length=1000)] | None = None
    ref: Annotated[str, Meta(max_length=100, description="Comes back in the reply.")] | None = None


class Reply(Struct, frozen=True, kw_only=True):
    """The answer to a command, on replies."""

    ok: bool
    message: str
    time: Time
    ref: str | None = None


encode = msgspec.json.Encoder().encode  # strict JSON: NaN and infinity become null


@lru_cache(maxsize=16)  # the assets of a frame share its time
def iso_time(seconds: float) -> str:
    """Times have one width, so they sort as text."""
    moment = _EPOCH + timedelta(milliseconds=round(seconds * 1000))
    return moment.isoformat(timespec="milliseconds")[:-6] + "Z"


def seconds_of(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()


def decode_command(payload: bytes) -> Command:
    if len(payload) > LARGEST_COMMAND:
        raise UserError(f"A command may have {LARGEST_COMMAND} bytes at most.")
    try:
        command = msgspec.json.decode(payload, type=Command)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        example = '{"command": "acknowledge", "asset": "boiler", "id": "..."}'
        raise UserError(f"Not a command: {error}. One looks like {example}.") from error
    if command.error is not None and command.command != "recalibrated":
        raise UserError(f"The error found goes with 'recalibrated', not {command.command!r}.")
    return command


class _Words(NamedTuple):
    """Fields of `Result`, by tag."""

    status: list[str]
    fault: list[str | None]
    ne107: list[Health | None]
    checked: list[bool | None]


@lru_cache(maxsize=256)  # most frames have the same verdicts as the last
def _in_words(
    statuses: bytes, faults: bytes, checked: bytes | None, idle: tuple[bool, ...] | None
) -> _Words:
    codes = zip(statuses, faults, idle or bytes(len(faults)), strict=True)
    return _Words(
        [STATUS_NAMES[status] for status in statuses],
        [FAULT_NAMES[fault] for fault in faults],
        [
            "function_check" if out else HEALTH_BY_CODES[status][fault]
            for status, fault, out in codes
        ],
        [None] * len(faults) if checked is None else [bool(each) for each in checked],
    )


class DataEncoder:
    """Turns rows of one asset's results into data messages."""

    def __init__(self, tags: Sequence[str], kpis: Sequence[str] = ()) -> None:
        self._tags = tuple(tags)
        self._kpis = tuple(kpis)

    def encode(
        self,
        seq: int,
        results: Results,
        kpis: Floats | None = None,
        *,
        row: int = 0,
        only: Indices | None = None,
        out_of_service: frozenset[str] = frozenset(),
        late: bool = False,
    ) -> bytes:
        """`kpis` is rows by KPIs. `only` picks the tags to report by exception."""
        at = row if only is None else (row, only)
        names = self._tags if only is None else [self._tags[i] for i in only.tolist()]
        checked = None if results.checked is None else results.checked[at].tobytes()
        idle = tuple(name in out_of_service for name in names) if out_of_service else None
        words = _in_words(results.status[at].tobytes(), results.fault[at].tobytes(), checked, idle)
        verdicts = map(
            Result,
            results.raw[at].tolist(),
            results.value[at].tolist(),
            results.uncertainty[at].tolist(),
            words.status,
            words.fault,
            [x if x == x else None for x in results.reconciled[at].tolist()],  # a NaN is left out
            words.ne107,
            words.checked,
        )
        tags = dict(zip(names, verdicts, strict=True))
        data = Data(seq, iso_time(results.time.item(row)), tags, None, len(tags) < len(self._tags))
        data.late = late
        if self._kpis and kpis is not None:
            data.kpis = dict(zip(self._kpis, kpis[row].tolist(), strict=True))
            if (doubts := results.kpi_uncertainty) is not None:
                data.kpi_uncertainty = dict(zip(self._kpis, doubts[row].tolist(), strict=True))
        if book := results.reconciliation:
            data.reconciliation = reconciled_row(book, row)
            totals = [period_total(total, iso_time(total.start)) for total in book.totals]
            data.reconciliation.totals = totals or None
        return encode(data)


def segment(name: str) -> str:
    """One topic level for any name, valid and distinct. `urllib.parse.unquote` undoes it."""
    level = _UNFIT_FOR_TOPIC.sub(_percent, name) or "%"
    if len(level) > _LONGEST_SEGMENT:
        return f"{level[:100]}%~{hashlib.sha256(level.encode()).hexdigest()[:32]}"
    return level


def _percent(match: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in match[0].encode(errors="surrogatepass"))


class Topics:
    """The topics of one agent."""

    def __init__(self, agent: str) -> None:
        self.root = f"{PREFIX}/{segment(agent)}"
        self.status = f"{self.root}/status"
        self.commands = f"{self.root}/commands"
        self.replies = f"{self.root}/replies"
        self.alarms = f"{self.root}/alarms/#"
        self.check = f"{self.root}/check"

    def data(self, asset: str) -> str:
        return f"{self.root}/data/{segment(asset)}"

    def notices(self, asset: str) -> str:
        return f"{self.root}/notices/{segment(asset)}"

    def worklist(self, asset: str) -> str:
        return f"{self.root}/worklist/{segment(asset)}"

    def alarm(self, asset: str, id: str) -> str:
        return f"{self.root}/alarms/{segment(asset)}/{segment(id)}"
