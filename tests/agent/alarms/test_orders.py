import json

import pytest

from agent.alarms.book import AlarmBook
from agent.alarms.orders import answer


class Recorder:
    tags = ("water", "steam")

    def __init__(self):
        self.calls = []

    def set_in_service(self, tag, in_service):
        self.calls.append((tag, in_service))

    def relearn(self, tags=None):
        self.calls.append(tags)


def send(retained=False, **command):
    pipeline = Recorder()
    payload = json.dumps({"asset": "boiler", "ref": "7"} | command).encode()
    reply, _ = answer(payload, retained, AlarmBook(), {"boiler": pipeline}, 0)
    assert reply.ref == "7"
    return reply, pipeline.calls


@pytest.mark.parametrize(
    ("command", "call"),
    [
        ({"command": "relearn"}, None),
        ({"command": "relearn", "tag": "water"}, ["water"]),
        ({"command": "out_of_service", "tag": "water"}, ("water", False)),
        ({"command": "in_service", "tag": "water"}, ("water", True)),
    ],
)
def test_commands_reach_the_pipeline(command, call):
    reply, calls = send(**command)
    assert reply.ok and calls == [call]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ({"command": "relearn", "retained": True}, "retained"),
        ({"command": "relearn", "asset": "column"}, "no asset"),
        ({"command": "relearn", "id": "water-1"}, 'no "id"'),
        ({"command": "out_of_service", "tag": "oil"}, "no tag"),
        ({"command": "shelve", "tag": "water"}, "needs"),
        ({"command": "acknowledge", "id": "x"}, "no alarm"),
    ],
)
def test_refused_commands_do_not(command, words):
    reply, calls = send(**command)
    assert not reply.ok and words in reply.message and not calls
