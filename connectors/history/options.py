"""What a user may say about a file that does not speak for itself."""

from typing import Literal

from msgspec import Struct

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "excel"]
Gaps = Literal["auto", "hold", "missing"]


class ReadOptions(Struct, frozen=True, kw_only=True):
    """Each field is the command-line option of the same name; None leaves it to detection."""

    timezone: str | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    time_column: str | None = None
    time_unit: TimeUnit | None = None
    tag_column: str | None = None
    value_column: str | None = None
    good_quality: str | None = None
    gaps: Gaps = "auto"
    period: float | None = None
