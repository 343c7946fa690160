"""From a server's folder tree to assets and tags."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal

from agent.config.assets import RESERVED_NAME
from agent.onboarding.draft import Entry
from connectors.opcua.browse import Place, Variable
from connectors.opcua.settings import OpcUaAddress
from pipeline.spec import MOST_TAGS, TagSpec

LONGEST_ARRAY = 64
LONGEST_NAME = 200
DEFAULT_ASSET = "plant"

_PROCESS_VALUE = re.compile(r"pv|value|process_?value", re.IGNORECASE)
_SETPOINT = re.compile(r"(.*[\W_])?(sp|set_?point)", re.IGNORECASE)
_OUTPUT = re.compile(r"(.*[\W_])?op", re.IGNORECASE)


def usable(variable: Variable) -> bool:
    return variable.kind != "other" and (variable.length or 0) <= LONGEST_ARRAY


def entries_of(variables: Sequence[Variable], depth: int | None) -> list[Entry]:
    """Each folder that holds variables is an asset, unless it is only one instrument."""
    instruments = {each.place for each in variables} | {
        each.place[:-1] for each in variables if _PROCESS_VALUE.fullmatch(each.place[-1])
    }
    folders: dict[Place, list[Variable]] = defaultdict(list)
    for variable in filter(usable, variables):
        folder = variable.place[:-1][:depth]
        while depth is None and folder and folder in instruments:
            folder = folder[:-1]
        folders[folder].append(variable)

    shared = Counter(folder[-1:] for folder in folders)
    asset_names = Names(RESERVED_NAME)
    entries = []
    for folder, own in folders.items():
        name = ".".join(folder if shared[folder[-1:]] > 1 else folder[-1:]) or DEFAULT_ASSET
        tag_names = Names()
        tags = [tag for each in own for tag in _tags(each, len(folder), tag_names)]
        size = math.ceil(len(tags) / math.ceil(len(tags) / MOST_TAGS))
        for start in range(0, len(tags), size):
            asset = asset_names.claim(name)
            entries += [tag._replace(asset=asset) for tag in tags[start : start + size]]
    return entries


def spec_of(variable: Variable) -> TagSpec:
    low, high = failure_limits(*variable.range) if variable.range else (None, None)
    return TagSpec(unit=variable.unit, min=low, max=high, role=_role(variable))


def comment_on(variable: Variable) -> str:
    span = "range {:g} to {:g}".format(*variable.range) if variable.range else ""
    description = "" if variable.description == variable.place[-1] else variable.description
    return "; ".join(filter(None, (description[:70], span)))


def failure_limits(low: float, high: float) -> tuple[float, float]:
    """A sound transmitter reads a little past its range, and a shut line reads noise about 0.

    These lie between NAMUR NE 43's measuring band and its failure signals.
    """
    percent = high / 100 - low / 100
    limits = float(f"{low - 2 * percent:.9g}"), float(f"{high + 5 * percent:.9g}")
    return limits if all(map(math.isfinite, limits)) and limits[0] < limits[1] else (low, high)


class Names:
    """Hands out each name once. A server may use one twice."""

    def __init__(self, *taken: str) -> None:
        self._uses = Counter(taken)

    def claim(self, wanted: str) -> str:
        name = wanted = wanted.strip()[-LONGEST_NAME:] or "unnamed"
        while name in self._uses:
            self._uses[wanted] += 1
            name = f"{wanted}_{self._uses[wanted]}"
        self._uses[name] = 1
        return name


def _tags(variable: Variable, depth: int, names: Names) -> Iterator[Entry]:
    name, spec = ".".join(variable.place[depth:]), spec_of(variable)
    comment = comment_on(variable)
    for index in [None] if variable.length is None else range(variable.length):
        address = OpcUaAddress(node=str(variable.node), index=index)
        yield Entry(
            "", names.claim(name if index is None else f"{name}[{index}]"), address, spec, comment
        )


def _role(variable: Variable) -> Literal["sensor", "setpoint", "output"]:
    if _SETPOINT.fullmatch(variable.place[-1]):
        return "setpoint"
    return (
        "output"
        if variable.kind == "boolean" or _OUTPUT.fullmatch(variable.place[-1])
        else "sensor"
    )
