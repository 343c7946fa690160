"""What a user may say about a file that does not speak for itself."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from pipeline.errors import UserError

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "excel"]
Gaps = Literal["auto", "hold", "missing"]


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
    time_column: Annotated[str | None, Meta(description="The column of times.")] = None
    time_unit: Annotated[TimeUnit | None, Meta(description="What numeric times count.")] = None
    tag_column: Annotated[str | None, Meta(description="A long table's tag names.")] = None
    value_column: Annotated[str | None, Meta(description="A long table's values.")] = None
    good_quality: Annotated[
        str | None, Meta(description="The quality codes that mean good, such as 0,192.")
    ] = None
    gaps: Annotated[
        Gaps, Meta(description="Whether a tag's last reading stands where it has none.")
    ] = "auto"
    period: Annotated[
        float | None, Meta(description="Line readings up into rows so many seconds apart.")
    ] = None

    def __post_init__(self) -> None:
        if self.period is not None and not 0.001 <= self.period <= 1e8:
            raise UserError("--period takes a number of seconds, from 0.001 up.")
