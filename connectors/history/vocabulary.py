"""What headings usually mean. A name is a hint: the cells below it have the last word."""

import re


def _whole(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


TIME = _whole(
    r"(?!t/[hs]$)(date|time|datetime|time ?stamp|ts|t|t_stamp|zeit|zeitstempel|datum|uhrzeit|temps"
    r"|heure|horodatage|fecha|hora|tijd|epoch|unix|elapsed|seconds|minutes|hours|x_value)"
    r"([ _/]?(date|time|stamp|string|utc|local|ms|s|sec|min|h))*( ?[(\[].*)?"
)
ABOUT_TIME = _whole(r".*(time|date|stamp|zeit|datum|tijd|temps|tiempo|fecha|elapsed|epoch|_ts).*")
BOOKKEEPING = _whole(
    r".*(insert|creat|receiv|export|server|query|upload|modif|ingest|arriv|stored|import|print).*"
)
END = _whole(r"(.*[^a-z])?(end|stop|to|until|bis|ende|fin|last)(time|date|[^a-z].*)?")
MILLISECONDS = _whole(r"ms|m_?secs?|milli(s|tm|secs?|seconds?|sekunden)?")
PART_OF_DAY = _whole(r"hour( ending)?|hr|he|min(ute)?|(settlement )?period|interval|stunde|heure")
ZONE = _whole(r"(.*[^a-z])?(time[ _]?zone|zeitzone|tz|fuseau|(utc|gmt)[ _-]?(offset|diff\w*))\D*")
ZONE_OFFSET = _whole(r".*(offset|from).*(utc|gmt).*|(time )?offset ?[(\[](min|h)\w*[)\]]")
TAG = _whole(
    r"(tag|var|variable|point|item|sensor|signal|channel|node|metric|parameter|datapoint)"
    r"[ _]?(name|id|path)?|name|_field|messstelle|id"
)
VALUE = _whole(
    r"(var|tag|real|num|numeric|float|raw|int|double|bool)?[ _]?(value|val)"
    r"([ _]?(int|float|double|bool|num))?|wert|messwert|valeur|valor|reading"
)
UNIT = _whole(
    r"(y_|eng\w*\.?[ _]?)?units?(_label|abbreviation)?:?|uom|einheit|eenheid|unités?|unidad"
)
DESCRIPTION = _whole(
    r"(tag|point)?[ _]?(desc|descr|description|descriptor):?|beschreibung|omschrijving"
    r"|descripci[oó]n|symbolcomment"
)
DATA_TYPE = _whole(r"(u?(short|long|int)|float|double|real|bit|bool(ean)?|string)\d*(\[.*\])?")
REMARK = _whole(r"(\w+ )?(comments?|notes?|remarks?|flags?|markers?|annotations?|kommentar)")
ROW_NUMBER = _whole(r"|unnamed: \d+|__index_level_\d+__|index|row|#|no\.|nr\.?")
COUNTER = _whole(r"(rec(ord)?|scan|sweep|sample|seq(uence)?|line|row|log)[ _]?(#|no\.?|num\w*|id)?")
ROW_ID = _whole(r"(.*[ _])?id")
MEASURED = _whole(
    r".|.*(total|hours|energy|pulses|parts|cycles|run ?time|up ?time|flow|level|temp(?!s)"
    r"|press|speed|volume|power|value|position|\d).*"
)

_NAMELESS = _whole(r"state|data|result|measurement|pv|val\w*|waarde|y")
_IDENTITY = _whole(
    r"(device|meter|asset|site|station|tag|sensor|serial)?(id|index|name|no|nr|number|key|path)"
    r"|device|meter|asset|station|sensor|channel|tag|entity|topic|serial|sn|address|register"
)
_OCCASION = _whole(r"batch|lot|order|job|run|recipe|product|shift|operator|step|cycle|event|user")
_ENGINEERING_UNIT = _whole(
    r"%.{0,4}|°.?|deg ?[cf]?|[ckfva]|[kmg]?(pa|w|wh|v|a|g|m|l|j|va|var)|m?bar[ag]?|m?s|sec|min|h"
    r"|psi[ag]?|pp[mb]|rpm|hz|cm|t|ph|ntu|gpm|m[3³]|[^\W\d]{1,4}[23²³]?/[^\W\d]{1,3}[23²³]?"
)
_BRACKETED = re.compile(r"(.*?) *[(\[]([^()\[\]]*)[)\]]")


def is_unit(cell: str) -> bool:
    return bool(re.fullmatch(r"[(\[].*[)\]]|-+", cell) or _ENGINEERING_UNIT.fullmatch(cell))


def unit_in(name: str) -> str:
    """Give the kW of "Power (kW)"."""
    found = _BRACKETED.fullmatch(name)
    return found[2] if found and _ENGINEERING_UNIT.fullmatch(found[2]) else ""


def is_nameless(name: str) -> bool:
    """Say whether a heading such as "Value" leaves it to something else to name the readings."""
    bare = found[1] if (found := _BRACKETED.fullmatch(name)) else name
    return bool(VALUE.fullmatch(bare) or _NAMELESS.fullmatch(bare))


def is_identity(name: str) -> bool:
    """Say whether a heading, such as "entity_id" or "MeterNo", is one that says whose row it is."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)
    identifies = words and _IDENTITY.fullmatch(words[-1]) and not _OCCASION.fullmatch(words[0])
    return bool(TAG.fullmatch(name) or identifies)
