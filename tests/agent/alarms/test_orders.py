import json

import pytest

from agent.alarms.book import AlarmBook
from agent.alarms.orders import answer, done, obey


class Recorder:
    tags = ("water", "steam")

    def __init__(self):
        self.calls = []

    def set_in_service(self, tag, in_service):
        self.calls.append((tag, in_service))


def send(retained=False, **command):
    pipeline = Recorder()
    payload = json.dumps({"asset": "boiler", "ref": "7"} | command).encode()

    def carry_out(command):
        obey(command, AlarmBook(), {"boiler": pipeline}, 0)
        return done(command)

    reply = answer(payload, retained, carry_out, 0)
    assert reply.ref == "7"
    return reply, pipeline.calls


@pytest.mark.parametrize(
    ("command", "call"),
    [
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
        ({"command": "in_service", "asset": "column", "tag": "water"}, "no asset"),
        ({"command": "out_of_service", "tag": "oil"}, "no tag"),
        ({"command": "shelve", "tag": "water"}, "needs"),
        ({"command": "acknowledge", "id": "x"}, "no alarm"),
    ],
)
def test_refused_commands_do_not(command, words):
    reply, calls = send(**command)
    assert not reply.ok and words in reply.message and not calls
