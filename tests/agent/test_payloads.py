import json
from pathlib import Path
from urllib.parse import unquote

import jsonschema
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from agent.ne107 import sensor_health
from agent.payloads import DataEncoder, Topics, decode_command, iso_time, segment
from agent.schemas import PAYLOADS, schema
from pipeline.errors import UserError
from pipeline.types import Fault, Status
from tests.support.broker import Mosquitto, Subscriber
from tests.support.verdicts import results

SCHEMAS = Path(__file__).parents[2] / "schemas"
ODD_NAMES = [
    "a/b",
    "a%2Fb",
    "+",
    "#",
    "$SYS",
    "",
    "%",
    "Kessel Süd",
    "\0",
    "\x85",
    "\uffff",
    "\ud800",
]


def strict(payload):
    return json.loads(payload, parse_constant=pytest.fail)


def test_a_frame_has_the_fixed_shape():
    frame = results(
        [[10.0, 5.0, np.nan]],
        raw=[[10.0, 13.0, np.nan]],
        reconciled=[[np.nan, 5.1, np.nan]],
        uncertainty=[[0.5, 0.7, np.nan]],
        status=[[Status.GOOD, Status.SUBSTITUTED, Status.BAD]],
        fault=[[Fault.NONE, Fault.BIAS, Fault.MISSING]],
    )
    payload = DataEncoder(["a", "b", "c"], ["k"]).encode(17, frame, np.array([[2.0]]))
    nothing = dict.fromkeys(["raw", "value", "uncertainty"])
    assert strict(payload) == {
        "seq": 17,
        "time": "2023-11-14T22:13:20.000Z",
        "tags": {
            "a": {"raw": 10.0, "value": 10.0, "uncertainty": 0.5, "status": "good"},
            "b": {
                "raw": 13.0,
                "value": 5.0,
                "uncertainty": 0.7,
                "reconciled": 5.1,
                "status": "substituted",
                "fault": "bias",
                "ne107": "maintenance_required",
            },
            "c": nothing | {"status": "bad", "fault": "missing", "ne107": "failure"},
        },
        "kpis": {"k": 2.0},
    }


@given(st.floats(), st.sampled_from(Status), st.sampled_from(Fault))
def test_any_number_gives_strict_json_that_fits_the_schema(number, status, fault):
    cell = [[number]]
    frame = results(cell, reconciled=cell, uncertainty=cell, status=[[status]], fault=[[fault]])
    message = strict(DataEncoder(["a"], ["k"]).encode(1, frame, np.array(cell)))
    jsonschema.Draft202012Validator(schema("data")).validate(message)
    assert message["tags"]["a"]["value"] == (number if np.isfinite(number) else None)


def test_a_partial_frame_says_so():
    encoder, frame = DataEncoder(["a", "b"]), results([[1, 2]])
    part = strict(encoder.encode(1, frame, only=np.array([1]), out_of_service=frozenset("b")))
    assert part["partial"] and list(part["tags"]) == ["b"]
    assert (part["tags"]["b"]["value"], part["tags"]["b"]["ne107"]) == (2, "function_check")
    assert "partial" not in strict(encoder.encode(1, frame, only=np.arange(2)))


@pytest.mark.parametrize(
    ("status", "fault", "health"),
    [
        (Status.UNCHECKED, Fault.NONE, None),
        (Status.SUBSTITUTED, Fault.SPIKE, None),
        (Status.SUBSTITUTED, Fault.DRIFT, "maintenance_required"),
        (Status.SUBSTITUTED, Fault.FAILURE_DEAD, "failure"),
        (Status.SUSPECT, Fault.UNCLASSIFIED, "out_of_specification"),
        (Status.BAD, Fault.OUT_OF_RANGE, "out_of_specification"),
        (Status.BAD, Fault.BIAS, "failure"),
    ],
)
def test_ne107(status, fault, health):
    assert sensor_health(status, fault) == health


@given(st.text(st.characters(), min_size=1))
@example("a%2Fb/+#")
def test_a_segment_can_be_undone_so_it_is_distinct(name):
    level = segment(name)
    assert not set(level) & set("/+#\0")
    assert unquote(level, errors="surrogatepass") == name


def test_a_real_broker_takes_the_topic_of_any_name(tmp_path):
    names = [*ODD_NAMES, "\U0010ffff", "x" * 70_000, "x" * 70_001]
    with Mosquitto(tmp_path) as broker, Subscriber(broker.port, "tagwarden/+/data/+") as listener:
        for name in names:
            listener.client.publish(Topics(name).data(name), b"1", qos=1)
        listener.wait("#", len(names))
    assert len({message.topic for message in listener.messages}) == len(names)


def test_times_have_one_width():
    assert iso_time(0) == "1970-01-01T00:00:00.000Z"
    assert iso_time(59.9996) == "1970-01-01T00:01:00.000Z"
    assert iso_time(-0.25) == "1969-12-31T23:59:59.750Z"


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"\xff",
        b"[" * 10_000,
        b'{"command": "write", "asset": "a"}',
        b'{"command": "shelve", "asset": "\xff"}',
        b'{"command": "shelve", "asset": "a", "seconds": -1}',
        b'{"command": "shelve", "asset": "a", "minutes": 1}',
        b'{"command": "relearn", "asset": "%s"}' % (b"a" * 20_000),
    ],
)
def test_a_malformed_command_is_refused(payload):
    with pytest.raises(UserError):
        decode_command(payload)


@pytest.mark.parametrize("name", PAYLOADS)
def test_the_published_schemas_are_current(name):
    published = json.loads((SCHEMAS / f"{name}.schema.json").read_text())
    jsonschema.Draft202012Validator.check_schema(published)
    assert published == schema(name), "run: python -m agent.schemas schemas"
