"""What a user may say about a file that does not speak for itself."""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct

from pipeline.errors import UserError

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "excel"]
Gaps = Literal["auto", "hold", "missing"]
Repeats = Literal["auto", "last"]
NO_COLUMN = "none"
_LINES = r"[1-9]\d{0,8}(, ?[1-9]\d{0,8})*"


class ReadOptions(Struct, frozen=True, kw_only=True):
    """Each field is the command-line option of the same name; None leaves it to detection."""

    timezone: Annotated[
        str | None, Meta(description="Zone of times that state none, such as Europe/Berlin.")
    ] = None
    date_order: Annotated[DateOrder | None, Meta(description="How to read 01/02/03.")] = None
    decimal: Annotated[DecimalMark | None, Meta(description="The decimal mark.")] = None
    encoding: Annotated[str | None, Meta(description="Text encoding, such as cp1251.")] = None
    separator: Annotated[str | None, Meta(description="One character, or tab.")] = None
    sheet: Annotated[str | None, Meta(description="The Excel sheet to read.")] = None
    header_row: Annotated[
        str | None, Meta(description="The line that names the columns, or several: 3,4.")
    ] = None
    time_column: Annotated[str | None, Meta(description="The column of times.")] = None
    time_unit: Annotated[TimeUnit | None, Meta(description="What numeric times count.")] = None
    start_time: Annotated[
        str | None, Meta(description="The moment from which elapsed times count.")
    ] = None
    tag_column: Annotated[
        str | None, Meta(description="The column that names tags, several (a,b), or none.")
    ] = None
    value_column: Annotated[
        str | None, Meta(description="The column of values, or several (a,b).")
    ] = None
    quality_column: Annotated[
        str | None, Meta(description="The column that marks bad readings, several, or none.")
    ] = None
    good_quality: Annotated[
        str | None, Meta(description="The quality codes that mean good, such as 0,192.")
    ] = None
    repeats: Annotated[
        Repeats, Meta(description="Give last to keep a time's last reading, however many it has.")
    ] = "auto"
    gaps: Annotated[
        Gaps, Meta(description="Whether a tag's last reading stands where it has none.")
    ] = "auto"
    period: Annotated[
        float | None, Meta(description="Line readings up into rows so many seconds apart.")
    ] = None

    def __post_init__(self) -> None:
        if self.period is not None and not 0.001 <= self.period <= 1e8:
            raise UserError("--period takes a number of seconds, from 0.001 up.")
        if self.header_row is not None and not re.fullmatch(_LINES, str(self.header_row)):
            raise UserError("--header-row takes a line's number, from 1, or several, as in 3,4.")

    @property
    def header_rows(self) -> list[int]:
        return sorted({int(each) for each in str(self.header_row or "").split(",") if each})
