"""The command-line options that `fit` and `validate` share."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from msgspec.structs import fields

from connectors.history.options import ReadOptions

FilesArgument = Annotated[
    list[Path], typer.Argument(help="CSV, Excel or Parquet files, or folders or zips of them.")
]
ConfigOption = Annotated[
    Path | None,
    typer.Option("--config", "-c", help="A config with [assets]. Without, the file is one asset."),
]
WorkersOption = Annotated[
    int | None,
    typer.Option(min=1, help="Processes to share the assets among; all cores for a large file."),
]
DaskOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use the Dask cluster with this scheduler.")
]


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show a command's `reading` parameter as one option for each field of `ReadOptions`."""
    options = []
    for field in fields(ReadOptions):
        kind, meta = get_args(field.type)
        annotation = Annotated[kind, typer.Option(help=meta.description)]  # type: ignore[valid-type]
        options.append(
            Parameter(
                field.name, Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation
            )
        )

    @wraps(command)
    def gathering(**given: Any) -> None:
        reading = ReadOptions(**{option.name: given.pop(option.name) for option in options})
        command(**given, reading=reading)

    own = [each for each in signature(command).parameters.values() if each.name != "reading"]
    vars(gathering)["__signature__"] = signature(command).replace(parameters=own + options)
    gathering.__annotations__ = {each.name: each.annotation for each in own + options}
    return gathering
