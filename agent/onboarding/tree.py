"""From a server's folder tree to assets and tags."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from agent.config.assets import RESERVED_NAME
from agent.onboarding.draft import Entry
from connectors.opcua.browse import Place, Variable
from connectors.opcua.nodes import NodePath
from connectors.opcua.settings import OpcUaAddress
from pipeline.signals.names import Role, loop_of, role_from_name
from pipeline.spec import MOST_TAGS, TagSpec

LONGEST_ARRAY = 64
LONGEST_NAME = 200
DEFAULT_ASSET = "plant"

_PROCESS_VALUE = re.compile(r"pv|value|process_?value", re.IGNORECASE)
_ELEMENT = re.compile(r"[0-9]+|.*(\[[0-9, ]+\]|[_.][0-9]+)", re.DOTALL)


def usable(variable: Variable) -> bool:
    return variable.kind != "other" and (variable.length or 0) <= LONGEST_ARRAY


def each_once(variables: Sequence[Variable]) -> list[Variable]:
    """Some servers show an array and its elements too. Only a short one is read whole."""
    arrays = {each.place: each for each in variables if each.length is not None}
    doubles: set[Place] = set()
    for each in variables:
        name, bare = each.place[-1], each.place[-1].partition("[")[0]
        array = arrays.get(each.place[:-1]) or arrays.get((*each.place[:-1], bare))
        if array and usable(array) and each.length is None and _ELEMENT.fullmatch(name):
            doubles.add(each.place)
    return [each for each in variables if each.place not in doubles]


def entries_of(
    variables: Sequence[Variable], depth: int | None, by_path: bool = False
) -> list[Entry]:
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
        tags = [tag for each in own for tag in _tags(each, len(folder), tag_names, by_path)]
        size = math.ceil(len(tags) / math.ceil(len(tags) / MOST_TAGS))
        for start in range(0, len(tags), size):
            asset = asset_names.claim(name)
            entries += [tag._replace(asset=asset) for tag in tags[start : start + size]]
    return entries


def spec_of(variable: Variable) -> TagSpec:
    """Only the instrument's range says what is impossible. EURange says what is usual."""
    span = variable.instrument_range
    low, high = failure_limits(*span) if span else (None, None)
    role = role_of(".".join(variable.place[-2:]), variable.description, variable.unit)
    about = " ".join(variable.description.split())[:LONGEST_NAME]
    about = "" if about == variable.place[-1] else about
    if variable.kind in ("boolean", "enumeration"):
        return TagSpec(description=about, role=role or "output", kind="state")
    return TagSpec(unit=variable.unit, description=about, min=low, max=high, role=role or "sensor")


def role_of(name: str, description: str, unit: str) -> Role | None:
    """A valve's travel is a share, so with another unit "Steam valve" only says where it is."""
    if loop_of(name):
        return role_from_name(name)
    role = (
        role_from_name(name.rpartition(".")[2])
        or role_from_name(name)
        or role_from_name(description)
    )
    return None if role == "output" and unit not in ("", "%") else role


def comment_on(variable: Variable) -> str:
    ends = variable.range or variable.instrument_range
    return "range {:g} to {:g}".format(*ends) if ends else ""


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


def _tags(variable: Variable, depth: int, names: Names, by_path: bool) -> Iterator[Entry]:
    name, spec = ".".join(variable.place[depth:]), spec_of(variable)
    comment = comment_on(variable)
    for index in [None] if variable.length is None else range(variable.length):
        address = OpcUaAddress(node=str(variable.node), index=index)
        if by_path:
            address = OpcUaAddress(path=str(NodePath(variable.place)), index=index)
        tag = names.claim(name if index is None else f"{name}[{index}]")
        yield Entry("", tag, address, spec, comment, variable)
