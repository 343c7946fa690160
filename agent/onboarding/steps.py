"""The steps of `tagwarden init`, from checked settings to a file."""

import os
import shlex
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import typer

from agent.config import review_config
from agent.onboarding import rows, tree
from agent.onboarding.draft import MODEL, MODEL_LINE, Entry
from agent.onboarding.selection import Selection
from agent.onboarding.tag_list import TagList
from agent.onboarding.visit import visit
from agent.storage import atomic_write
from agent.terminal import counted, say
from agent.web.settings import WebSettings
from connectors.history.account import some
from connectors.opcua.browse import Variable
from connectors.opcua.settings import OpcUaSettings
from connectors.protocols import SourceSettings
from pipeline.errors import UserError

DAYS = 7.0  # of history, for a first model


class Findings(NamedTuple):
    source: SourceSettings  # with whatever trust was settled on the way
    entries: list[Entry]


def from_server(
    source: SourceSettings,
    state_dir: Path,
    selection: Selection,
    depth: int | None,
    by_path: bool = False,
) -> Findings:
    if not isinstance(source, OpcUaSettings):
        raise UserError(
            "a Modbus device cannot be browsed. List its tags in a spreadsheet, with columns such "
            "as tag, holding, type and unit, and give it with --tags FILE"
        )
    source, variables = visit(source, state_dir, selection)
    variables = tree.each_once(variables)
    in_parts = {each.place[:-1] for each in variables}
    if unusable := [
        "/".join(each.place)
        for each in variables
        if not tree.usable(each) and each.place not in in_parts
    ]:
        why = f"unreadable, not numbers, or arrays of over {tree.LONGEST_ARRAY}"
        say([f"Left out {counted(len(unusable), 'variable')} ({why}): {some(unusable)}"])
    return Findings(source, tree.entries_of(variables, depth, by_path))


def from_list(
    source: SourceSettings, state_dir: Path, selection: Selection, tag_list: TagList
) -> Findings:
    say([f"Read {tag_list.path}:", *(f"  {fact}" for fact in tag_list.understood)])
    chosen = [
        row
        for row in tag_list.rows
        if selection.takes((row.cells.get("asset", tree.DEFAULT_ASSET), row.cells.get("name", "")))
    ]
    finder = None
    if isinstance(source, OpcUaSettings):
        variables: list[Variable] = []
        complete = all(map(rows.node_of, chosen))
        if not (complete and source.security == "none"):
            source, variables = visit(source, state_dir, None if complete else Selection((), ()))
        finder = rows.Finder(variables)
    elif any("address" in row.cells and "table" not in row.cells for row in chosen):
        say(["  addresses as in manuals: 40001 is holding register 0 on the wire"])
    return Findings(source, rows.entries_from(chosen, finder, str(tag_list.path)))


def write(path: Path, text: str, entries: list[Entry]) -> None:
    if not entries:
        raise UserError(
            "no tags were found, so nothing was written. Check --include and --exclude, "
            "and that this login may see the tags"
        )
    save(path, text.encode(errors="replace"))
    assets = list(dict.fromkeys(entry.asset for entry in entries))
    contents = f"{counted(len(entries), 'tag')} in {counted(len(assets), 'asset')}"
    say([f"Wrote {path}: {contents} ({some(assets)})."])
    if path.is_file():
        say(review_config(path).warnings)
        say([f"Look it over, then run: tagwarden check -c {shlex.quote(str(path))} --connect"])
        say(
            [
                f"While it runs, its page is at http://{WebSettings().host}:{WebSettings().port}/",
                "To allow commands from the terminal, set commands = true under [mqtt].",
            ]
        )


def offer_fit(path: Path, entries: list[Entry]) -> None:
    """The short way to a trusted model, where the server keeps history."""
    kept = sum(bool(entry.variable and entry.variable.has_history) for entry in entries)
    if not kept or not path.is_file():
        return
    model = path.with_name(MODEL)
    command = shlex.join(
        ["tagwarden", "fit", "-c", str(path), "--days", f"{DAYS:g}", "-o", str(model)]
    )
    say(["", f"The server keeps the history of {counted(kept, 'tag')}."])
    question = f"Learn the plant from its last {DAYS:g} days now?"
    if model.exists() or not (sys.stdin and sys.stdin.isatty() and typer.confirm(question, True)):
        say([f"To learn from it, run: {command}", "Then set `model` under [agent]."])
        return
    from agent.replay.server_fit import fit_from_server

    try:
        fit_from_server(path, DAYS, None, model)
    except UserError as error:
        say([f"No model was made: {error}", f"The config stands. To try again, run: {command}"])
    else:
        save(path, path.read_text("utf-8").replace(f"# {MODEL_LINE}", MODEL_LINE, 1).encode())
        say([f"{path} now starts from that model."])


def save(path: Path, content: bytes) -> None:
    try:
        before = path.stat() if path.is_file() else None
        with atomic_write(path) as file:
            if before:  # the service may run as another user, who must still be able to read it
                os.fchmod(file.fileno(), before.st_mode & 0o777)
                with suppress(PermissionError):
                    os.fchown(file.fileno(), before.st_uid, before.st_gid)
            file.write(content)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from error
