"""What a webhook is sent."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import Meta, Struct

from agent.payloads import AlarmEvent, Time, encode, iso_time
from agent.worklist.entries import HEADINGS, Entry, Group

MOST_ENTRIES = 500
MOST_LINES = 10  # of jobs, in the text
LONGEST_LINE = 600
# Chats act on <mentions>, @mentions and [links](...). A space of no width breaks the last two.
_INERT = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", "@": "@\u200b", "]": "]\u200b", "`": "'"}
)


class Post(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The body of a webhook's request. With format = "chat", it has only `text`."""

    type: Literal["alarm", "worklist"]
    agent: str
    time: Time
    text: Annotated[str, Meta(description="For people; escaped for a chat.")]
    alarm: AlarmEvent | None = None
    entries: Annotated[list[Entry] | None, Meta(description="Those due or to watch.")] = None
    counts: Annotated[dict[Group, int] | None, Meta(description="Tags in each group.")] = None

    def body(self, format: str) -> bytes:
        return encode({"text": self.text} if format == "chat" else self)


def of_alarm(agent: str, event: AlarmEvent) -> Post:
    what = f"{event.severity} alarm {event.event.replace('_', ' ')}"
    lines = [f"Tagwarden {agent}, {event.asset}: {what}", event.message]
    if event.active:
        lines.append(f"Action: {event.action}")
    if event.by or event.comment:
        lines.append(": ".join(filter(None, (event.by and f"By {event.by}", event.comment))))
    return Post(type="alarm", agent=agent, time=event.time, text=_text(lines), alarm=event)


def of_worklist(agent: str, entries: Sequence[Entry], now: float) -> Post:
    counts = Counter(one.group for one in entries)
    jobs = [one for one in entries if one.group in (Group.DUE, Group.WATCH)]
    lines = [f"Tagwarden {agent}: this week's worklist"]
    lines += [f"{heading}: {counts[group]:,}" for group, heading in HEADINGS.items()]
    lines += [
        f"{rank}. {one.asset}, {one.tag}: {one.action or 'watch'}. {one.reason}"
        for rank, one in enumerate(jobs[:MOST_LINES], 1)
    ]
    return Post(
        type="worklist",
        agent=agent,
        time=iso_time(now),
        text=_text(lines),
        entries=jobs[:MOST_ENTRIES],
        counts={group: counts[group] for group in HEADINGS},
    )


def _text(lines: Sequence[str]) -> str:
    return "\n".join(" ".join(line.split())[:LONGEST_LINE].translate(_INERT) for line in lines)
