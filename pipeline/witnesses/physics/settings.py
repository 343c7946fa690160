"""The plant model to follow, and the tags that it uses."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

MOST_STATES = 40  # with the parameters that are estimated
MOST_OUTPUTS = 40

# Each built-in model's inputs and outputs, which are also the tags that it looks for by default.
BUILT_IN = {"drum_boiler": (("fuel", "valve", "feedwater"), ("pressure", "power", "level"))}

# The drum boiler's states, and its constants in the order of its equations; then the drum's m³.
DRUM_STATES = ("pressure", "power", "density")
DRUM_CONSTANTS = (
    *("pressure_by_valve", "pressure_by_fuel", "pressure_by_feedwater"),
    *("power_by_valve", "power_loss", "power_decay"),
    *("feedwater_flow", "steam_by_valve", "steam_offset"),
    *("evaporation_by_valve", "evaporation_by_fuel", "volume"),
)

Number = Annotated[float, Meta(ge=-1e30, le=1e30)]
Positive = Annotated[float, Meta(gt=0, le=1e30)]


class StateSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One state of your own model."""

    start: Annotated[Number, Meta(description="A usual value.")]
    spread: Annotated[Positive, Meta(description="How far from `start` it may be at first.")]
    noise: Annotated[Positive, Meta(description="How far it strays from the model in one second.")]


class PhysicsSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The plant model to follow, and the tags that it uses."""

    model: (
        Annotated[Literal["drum_boiler"], Meta(description="A built-in model; or give `file`.")]
        | None
    ) = None
    file: (
        Annotated[Path, Meta(description="Your own model: Python, which the agent runs.")] | None
    ) = None
    rates: Annotated[
        str, Meta(description="Its function (x, u, p) giving each state's change per second.")
    ] = "rates"
    measure: Annotated[
        str, Meta(description="Its function (x, u, p) giving what each output should read.")
    ] = "measure"
    inputs: Annotated[
        tuple[str, ...], Meta(description="The tags that drive the model, in its order.")
    ] = ()
    outputs: Annotated[
        tuple[str, ...], Meta(description="The tags that the model checks, in its order.")
    ] = ()
    states: Annotated[
        dict[str, StateSettings], Meta(description="Your model's states, in its order.")
    ] = {}
    parameters: Annotated[
        dict[str, Number],
        Meta(description="Your model's constants, in its order; or a built-in one's, by name."),
    ] = {}
    longest_step: Annotated[
        float,
        Meta(ge=1e-3, description="Seconds; keep it under your model's fastest time constant."),
    ] = 5.0
    parameter_error: Annotated[
        float,
        Meta(ge=0, le=0.2, description="Share by which constants may be off; 0 keeps them fixed."),
    ] = 0.05
    method: Annotated[
        Literal["stckf", "stf", "ukf"],
        Meta(description="Strong tracking cubature, strong tracking extended, or unscented."),
    ] = "stckf"
    weakening: Annotated[
        float, Meta(ge=1, le=1e6, description="The fading factor's beta; lower tracks harder.")
    ] = 16.0

    @property
    def input_tags(self) -> tuple[str, ...]:
        return self.inputs or (BUILT_IN[self.model][0] if self.model else ())

    @property
    def output_tags(self) -> tuple[str, ...]:
        return self.outputs or (BUILT_IN[self.model][1] if self.model else ())


def physics_problems(settings: PhysicsSettings, tags: Collection[str]) -> list[str]:
    """What can be found wrong without running the model. Each line starts with its key."""
    if (settings.model is None) == (settings.file is None):
        return ['physics: give either model = "drum_boiler" or the `file` of your own model']
    given = {"inputs": settings.input_tags, "outputs": settings.output_tags}
    problems = [
        f"physics.{key}: the asset has no tag {name!r}; list the tags to use, in the model's order"
        for key, names in given.items()
        for name in names
        if name not in tags
    ]
    used = [*settings.input_tags, *settings.output_tags]
    if len(set(used)) < len(used):
        problems.append("physics: a tag is listed twice among inputs and outputs; list it once")
    if settings.model is None:
        return problems + _own_model_problems(settings)
    for (key, names), wanted in zip(given.items(), BUILT_IN[settings.model], strict=True):
        if len(names) != len(wanted):
            problems.append(f"physics.{key}: give {len(wanted)} tags, for {', '.join(wanted)}")
    for key, known in (("states", DRUM_STATES), ("parameters", DRUM_CONSTANTS)):
        problems += [
            f"physics.{key}: the built-in model has no {name!r}; it has {', '.join(known)}"
            for name in getattr(settings, key)
            if name not in known
        ]
    if settings.parameters.get("volume", 1) <= 0:
        problems.append("physics.parameters: the volume must be above 0")
    return problems


def _own_model_problems(settings: PhysicsSettings) -> list[str]:
    problems = []
    if settings.file and not settings.file.is_file():
        problems.append(f"physics.file: there is no file {settings.file}")
    if not 1 <= len(settings.outputs) <= MOST_OUTPUTS:
        problems.append(f"physics.outputs: list the 1 to {MOST_OUTPUTS} tags that the model checks")
    if not settings.states:
        problems.append("physics.states: give each state as name = { start, spread, noise }")
    estimated = len(settings.parameters) if settings.parameter_error else 0
    if len(settings.states) + estimated > MOST_STATES:
        problems.append(
            f"physics.states: at most {MOST_STATES} states and parameters; split the model"
        )
    return problems
