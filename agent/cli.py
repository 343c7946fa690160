"""The `tagwarden` command."""

import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from pipeline.errors import UserError

# Each is a function of that name in the module agent.commands.<name>.
COMMANDS = (
    "demo",
    "init",
    "check",
    "run",
    "preview",
    "fit",
    "validate",
    "alarms",
    "worklist",
    "sim",
    "compile",
)
BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"tagwarden {version('tagwarden')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find the plant sensors that are wrong, and publish clean data and alarms."""


def build_app(wanted: str | None = None) -> typer.Typer:
    """Register the wanted command, or all of them: each costs time to import."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        app.command()(getattr(import_module(f"agent.commands.{name}"), name))
    return app


def main() -> None:
    # Set before NumPy loads. Our matrices are small, and results must not depend on core count.
    os.environ.update(dict.fromkeys(BLAS_THREADS, "1"))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="tagwarden")
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except ModuleNotFoundError as error:
        cure = "Install Tagwarden in full: with pip, or with install.sh and no --lean."
        print(f"Error: this needs {error.name}, which is not installed. {cure}", file=sys.stderr)
        sys.exit(2)
