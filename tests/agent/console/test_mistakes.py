import pytest

from agent.commands.alarms import Action, alarms
from agent.console.actions import parse_duration
from agent.console.view import View
from agent.payloads import AlarmEvent, AlarmEvidence
from pipeline.errors import UserError
from tests.support import free_port
from tests.support.broker import any_broker


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "broker is running"),
        ({"broker": "127.0.0.1:port"}, "HOST:PORT"),
        ({"action": Action.ACK}, "Say which"),
        ({"action": Action.SHELVE, "asset": "a", "every": True}, "--all goes with ack"),
        ({"action": Action.ACK, "every": True, "duration": "1h"}, "--for goes with"),
        ({"action": Action.SHELVE, "duration": "soon"}, "not a length of time"),
        ({"username": "ann"}, "TAGWARDEN_PASSWORD"),
    ],
)
def test_a_mistake_names_its_cure(arguments, words, monkeypatch):
    monkeypatch.delenv("TAGWARDEN_PASSWORD", raising=False)
    with pytest.raises(UserError, match=words):
        alarms(**{"broker": f"127.0.0.1:{free_port()}"} | arguments)


def test_a_missing_agent_does_not_pass_for_a_quiet_plant(tmp_path):
    with any_broker(tmp_path) as broker, pytest.raises(UserError, match="No agent named 'edge2'"):
        alarms(broker=f"127.0.0.1:{broker.port}", agent="edge2")


def test_durations():
    assert [parse_duration(text) for text in ("90", "1.5 min", "8h", "2d")] == [
        90,
        90,
        28800,
        172800,
    ]


def test_text_from_the_broker_cannot_steer_the_terminal(capsys):
    text = dict.fromkeys(["id", "time", "asset", "message", "action", "since", "by"], "a\x1b[2Jb")
    fixed = {"event": "raised", "kind": "sensor", "severity": "low", "state": "unacknowledged"}
    evidence = AlarmEvidence(test="", onset="")
    event = AlarmEvent(tags=(), fault=None, evidence=evidence, active=True, **text, **fixed)
    View().standing([("", event)])
    View().event("", event)
    shown = capsys.readouterr().out
    assert "a?[2Jb" in shown and "\x1b" not in shown
