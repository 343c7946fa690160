"""Writes the JSON Schemas of the payloads: `python -m agent.schemas schemas`."""

import json
import sys
from pathlib import Path
from typing import Any

import msgspec

from agent.payloads import AgentStatus, AlarmEvent, Command, Data, NoticeEvent, Reply
from agent.webhooks.messages import Post
from agent.worklist.entries import Worklist

PAYLOADS: dict[str, type[msgspec.Struct]] = {
    "data": Data,
    "alarm": AlarmEvent,
    "notice": NoticeEvent,
    "status": AgentStatus,
    "command": Command,
    "reply": Reply,
    "worklist": Worklist,
    "webhook": Post,
}


def schema(name: str) -> dict[str, Any]:
    draft = "https://json-schema.org/draft/2020-12/schema"
    # By way of JSON, since a default may be a tuple.
    return {"$schema": draft, **json.loads(json.dumps(msgspec.json.schema(PAYLOADS[name])))}


if __name__ == "__main__":
    for name in PAYLOADS:
        Path(sys.argv[1], f"{name}.schema.json").write_text(
            json.dumps(schema(name), indent=2) + "\n"
        )
