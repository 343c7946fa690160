"""`tagwarden validate`: run a file through the pipeline."""

from pathlib import Path
from typing import Annotated

import typer

from agent.replay.options import (
    ConfigOption,
    DaskOption,
    FilesArgument,
    WorkersOption,
    with_read_options,
)
from connectors.history.options import ReadOptions


@with_read_options
def validate(
    data: FilesArgument,
    *,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write every result, as CSV.")
    ] = None,
    config: ConfigOption = None,
    model: Annotated[
        Path | None, typer.Option(help="A model from `fit`. Without, it learns as it goes.")
    ] = None,
    alarms: Annotated[Path | None, typer.Option(help="Write alarm events, as JSON lines.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write a report, as one HTML file.")] = None,
    worklist: Annotated[
        Path | None, typer.Option(help="Write every sensor, worst first, with what is due, as CSV.")
    ] = None,
    kpis: Annotated[Path | None, typer.Option(help="Write the config's KPIs, as CSV.")] = None,
    reconciled: Annotated[
        Path | None, typer.Option(help="Write reconciled values and their uncertainty, as CSV.")
    ] = None,
    totals: Annotated[
        Path | None, typer.Option(help="Write hourly and daily reconciled totals, as CSV.")
    ] = None,
    workers: WorkersOption = None,
    dask: DaskOption = None,
    reading: ReadOptions,
) -> None:
    """Give a verdict on every reading in a file."""
    from agent.compiling import compile_then_show
    from agent.config import Config, load_config
    from agent.replay.lane import Orders
    from agent.replay.model import load_model
    from agent.replay.outputs import check_outputs, writing
    from agent.replay.reading import inputs, read_parts
    from agent.replay.validation import Destinations, replay
    from agent.replay.workers import hire
    from agent.terminal import say
    from connectors.history.account import some
    from pipeline.errors import UserError
    from pipeline.reconciliation.description import idle_balances

    outputs = {"-o": output, "--alarms": alarms, "--report": report, "--kpis": kpis}
    outputs |= {"--reconciled": reconciled, "--totals": totals, "--worklist": worklist}
    if not any(outputs.values()):
        raise UserError("nothing to write. Give -o OUT.csv, --report R.html or --worklist W.csv.")
    check_outputs(outputs, {**inputs(data, "the data"), "the config": config, "the model": model})
    settings = load_config(config, live=False) if config else None
    learned = load_model(model) if model else None
    with (
        writing(),
        read_parts(data, reading, settings, learned) as (history, parts),
        hire(workers, dask, len(parts), history.rows * len(history.tags)) as crew,
        compile_then_show("Validating", [] if dask else [p.asset.spec for p in parts]) as progress,
    ):
        orders = Orders((settings or Config()).alarms, history.time_digits, report is not None)
        title = some([path.name or str(path) for path in data], 3)
        destinations = Destinations(output, alarms, kpis, report, title=title)
        orders = orders._replace(reconcile=bool(reconciled or totals))
        destinations = destinations._replace(
            reconciled=reconciled, totals=totals, worklist=worklist
        )
        summary = replay(history, parts, crew, orders, destinations, progress)
    say(f"{part.name}: {line}" for part in parts for line in idle_balances(part.asset.spec))
    say([*summary.lines(), f"Wrote {', '.join(str(path) for path in outputs.values() if path)}"])
