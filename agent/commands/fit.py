"""`tagwarden fit`: learn from history."""

from pathlib import Path
from typing import Annotated

import typer

from agent.replay.options import (
    ConfigOption,
    DaskOption,
    WorkersOption,
    with_read_options,
)
from connectors.history.options import ReadOptions


@with_read_options
def fit(
    history: Annotated[
        list[Path] | None,
        typer.Argument(help="CSV, Excel or Parquet files, or folders or zips of them."),
    ] = None,
    *,
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")],
    config: ConfigOption = None,
    days: Annotated[
        float | None,
        typer.Option(help="In place of a file, the last days on the config's servers."),
    ] = None,
    faults: Annotated[
        Path | None,
        typer.Option(
            help="A CSV of known faults (tag,start,end,fault) to train the classifier on."
        ),
    ] = None,
    workers: WorkersOption = None,
    dask: DaskOption = None,
    reading: ReadOptions,
) -> None:
    """Learn a plant from its history, and say what can be checked."""
    from agent.compiling import compile_then_show
    from agent.config import load_config
    from agent.replay.labels import read_labels
    from agent.replay.learning import learn
    from agent.replay.model import Learned, save_model
    from agent.replay.outputs import check_outputs, writing
    from agent.replay.reading import inputs, read_parts
    from agent.replay.survey import survey_lines
    from agent.replay.workers import hire
    from agent.terminal import say

    if not history or days is not None:
        from agent.replay.server_fit import fit_from_server

        fit_from_server(config, days, reading.period, output, with_file=bool(history))
        return
    check_outputs({"-o": output}, {**inputs(history, "the history"), "the config": config})
    check_outputs({"-o": output}, {"the list of faults": faults})
    settings = load_config(config, live=False) if config else None
    model, lines = {}, list[str]()
    with (
        writing(),
        read_parts(history, reading, settings) as (file, parts),
        hire(workers, dask, len(parts), file.rows * len(file.tags)) as crew,
        compile_then_show("Learning", [] if dask else [p.asset.spec for p in parts]) as progress,
    ):
        known = read_labels(faults, parts) if faults else None
        learned = learn(file, parts, crew, known, progress)
        for part, (arrays, survey) in zip(parts, learned, strict=True):
            model[part.name] = Learned(part.asset.spec, arrays)
            lines += survey_lines(part.name, part.asset.spec, survey, file.rows)
            progress(len(model) / len(parts))
        save_model(output, model)
    say([*lines, "", f"Wrote {output}"])
