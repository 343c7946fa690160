"""Read a KPI's expression, in the language that it shares with the balances."""

from collections.abc import Collection

from pipeline.errors import UserError
from pipeline.expressions import syntax
from pipeline.expressions.syntax import FIGURE, Step
from pipeline.expressions.units import Units
from pipeline.reconciliation.system import System, is_solved
from pipeline.spec import AssetSpec

LONGEST_EXPRESSION = 10_000
NO_UNITS = Units({})


def parse(text: str, names: Collection[str], units: Units = NO_UNITS) -> list[Step]:
    """Raises `UserError` with the column of the mistake.

    `a-b` is a difference if it can be read as one, and only otherwise the tag of that name.
    """
    if len(text) > LONGEST_EXPRESSION:
        raise UserError(f"it is over {LONGEST_EXPRESSION} characters long. Split it into KPIs.")
    try:
        steps = syntax.parse(text, names, FIGURE)
    except UserError as plainly:
        try:
            steps = syntax.parse(text, names, FIGURE._replace(greedy=True))
        except UserError:
            raise plainly from None
    return units.convert(steps)


def vocabulary(spec: AssetSpec | None) -> tuple[dict[str, str], Units]:
    """The names that the asset's reconciliation publishes, with their units; and all units."""
    if spec is None:
        return {}, NO_UNITS
    barometer = spec.reconciliation.barometer
    if not is_solved(spec):
        return {}, Units({name: tag.unit for name, tag in spec.tags.items()}, barometer)
    system = System(spec)
    published = {name: system.units.get(name, "") for name in system.names}
    return published, Units(system.units, barometer)
