"""What `tagwarden worklist` does."""

from pathlib import Path

from agent.console.actions import require_an_agent, run
from agent.console.client import Client
from agent.console.target import Target
from agent.console.view import View, indented
from agent.payloads import encode
from agent.storage import atomic_write
from agent.terminal import counted, say
from agent.worklist.entries import HEADINGS, Entry, Group, ranked
from agent.worklist.sheet import worklist_csv
from pipeline.errors import UserError
from pipeline.spec import titled

NAMED = 20  # tags of a group that is only summed up


def fetch(target: Target, asset: str | None, as_json: bool) -> list[Entry]:
    """What the broker retains, worst first."""
    entries, view = list[Entry](), View(as_json)

    async def collect(client: Client) -> None:
        require_an_agent(client, target)
        for agent, status in client.statuses.items():
            lists = [each for key, each in client.worklists.items() if key[0] == agent]
            if not status.online:
                view.remark(f"The agent {agent} is offline, so its worklist may be out of date.")
            elif asset is None and 0 < len(lists) < (status.assets or 0):
                view.remark(
                    f"{agent} has yet to list {status.assets} assets, and has {len(lists)}."
                )
        for each in client.worklists.values():
            if asset in (None, each.asset):
                entries.extend(each.entries)
                if each.left_out:
                    lost = f"the last {counted(each.left_out, 'tag')} of {each.asset}"
                    view.remark(f"The broker had no room for {lost}. The page has them all.")

    run(target, collect, "worklist")
    if not entries:
        raise UserError(
            f"The broker holds no worklist{f' of an asset named {asset!r}' if asset else ''}. One "
            "comes a few seconds after the first reading, unless agent.publish_worklist is false."
        )
    return ranked(entries)


def write(entries: list[Entry], path: Path) -> None:
    try:
        with atomic_write(path) as file:
            file.write(worklist_csv(entries))
    except OSError as error:
        raise UserError(f"can't write {path}: {error.strerror}. Give -o another path.") from error
    say([f"Wrote {path}: {counted(len(entries), 'tag')}."])


def show(entries: list[Entry], every: bool, as_json: bool) -> None:
    if as_json:
        print("\n".join(encode(one).decode() for one in entries))
        return
    if entries[0].group != Group.DUE:
        say(["No sensor needs work now."])
    for group, heading in HEADINGS.items():
        members = [(rank, one) for rank, one in enumerate(entries, 1) if one.group == group]
        if not members:
            continue
        say(["", f"{heading} ({len(members):,})"])
        if every or group in (Group.DUE, Group.WATCH):
            for rank, one in members:
                action = f": {one.action}" if one.action else ""
                say([f"{rank:>2}. {_title(one)}{action}", *indented(one.reason)])
        else:
            names = ", ".join(_title(one) for _, one in members[:NAMED])
            say(indented(names + ", and more: see --all" * (len(members) > NAMED)))


def _title(one: Entry) -> str:
    return f"{one.asset} {titled(one.tag, one.description)}"
