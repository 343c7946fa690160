"""What the page's script asks, and what it gets. Not a public interface: that is MQTT."""

from typing import Annotated, Generic, TypeVar

from msgspec import Meta, Struct

from agent.alarms.logbook import Deed, Score
from agent.charts.figures import Figure
from agent.outputs.health import Health
from agent.payloads import AlarmEvent
from agent.reconciled import Reconciled
from agent.worklist.entries import Entry, Group
from pipeline.types import Notice, Severity

Row = TypeVar("Row")
Limit = Annotated[int, Meta(ge=0, le=1000)]


class Query(Struct, frozen=True, kw_only=True):
    asset: str = ""
    tag: str = ""
    id: str = ""  # with `since`, a past alarm
    since: str = ""
    search: Annotated[str, Meta(max_length=200)] = ""
    seconds: Annotated[float, Meta(ge=0, le=1e9)] = 0.0  # of trend; 0 is all
    first_chart: Annotated[int, Meta(ge=0)] = 0
    tags: Limit = 50
    alarms: Limit = 50
    assets: Limit = 50
    pasts: Limit = 20
    deeds: Limit = 20


class Listing(Struct, Generic[Row]):
    rows: list[Row]
    total: int


class AlarmTally(Struct):
    standing: int
    unacknowledged: int
    worst: Severity | None


class AgentState(Struct, kw_only=True):
    agent: str
    now: float
    trouble: str | None  # why the values are not current
    read_only: bool
    demo: bool
    alarms: AlarmTally
    health: Health


class AlarmRow(Struct):
    alarm: AlarmEvent
    commands: list[str]


class SensorRow(Struct, kw_only=True):
    asset: str
    tag: str
    description: str
    unit: str
    role: str
    in_service: bool
    status: str = "unchecked"
    checked: bool = True
    fault: str | None = None
    raw: float | None = None
    value: float | None = None
    uncertainty: float | None = None
    expected: float | None = None
    band: float | None = None
    reconciled: float | None = None


class AssetRow(Struct):
    name: str
    counts: list[int]  # by status
    mode: int
    shut_down: bool


class KpiRow(Struct):
    name: str
    unit: str
    value: float
    uncertainty: float | None = None


class Section(Struct):
    group: Group
    heading: str
    entries: Listing[Entry]


class WorklistView(Struct):
    groups: list[Section]
    waiting: int  # assets that have no list yet


class PastRow(Struct):
    alarm: AlarmEvent
    end: AlarmEvent | None
    confirmed: bool | None


class Past(Struct, kw_only=True):
    score: Score
    alarms: Listing[PastRow]
    deeds: Listing[Deed]


class AlarmDetail(Struct):
    past: PastRow
    figure: Figure


class Life(Struct):
    entry: Entry | None
    figure: Figure
    past: Past


class Overview(Struct, kw_only=True):
    counts: list[int]
    alone: int
    jobs: Listing[Entry]
    alarms: Listing[AlarmRow]
    sensors: Listing[SensorRow]
    assets: Listing[AssetRow]


class AssetDetail(Struct, kw_only=True):
    asset: AssetRow
    alarms: Listing[AlarmRow]
    sensors: Listing[SensorRow]
    kpis: list[KpiRow]
    notices: list[Notice]
    figure: Figure
    charts: int  # balances and KPIs, of which the figure may hold only some
    reconciliation: Reconciled | None = None
    units: dict[str, str] = {}  # of its names


class TagDetail(Struct, kw_only=True):
    sensor: SensorRow
    alarms: Listing[AlarmRow]
    vouchers: list[SensorRow]
    life: Life
    figure: Figure
