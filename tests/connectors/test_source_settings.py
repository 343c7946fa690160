import subprocess
import sys

import msgspec
import pytest

from connectors.modbus.settings import ModbusAddress
from connectors.protocols import protocol_of
from connectors.secrets import Secret
from pipeline.errors import UserError

UA = "opc.tcp://dcs:4840"


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({"url": "opc.tcp://me:hunter2@dcs"}, "url", "`username`"),
        ({"url": "opc.tcp://dcs:99999"}, "url", "65535"),
        ({"url": "opc.tcp://"}, "url", "no host"),
        ({"url": "modbus+tcp://a..b"}, "url", "HOST:PORT"),
        ({"url": "modbus+rtu://ttyUSB0"}, "url", "/dev/ttyUSB0"),
        ({"url": UA, "username": "me"}, "username", "needs `password`"),
        ({"url": UA, "fingerprint": "AB:CD"}, "fingerprint", "64 hex"),
        ({"url": UA, "security": "none", "fingerprint": "ab" * 32}, "fingerprint", "nothing"),
    ],
)
def test_a_mistake_in_a_source_names_its_key_and_cure(keys, key, words):
    (remark,) = msgspec.convert(keys, protocol_of(keys["url"]).settings).remarks()
    assert (remark.key, remark.warning) == (key, False)
    assert words in remark.text
    assert "hunter2" not in remark.text


@pytest.mark.parametrize(
    ("keys", "words", "warning"),
    [
        ({"holding": 40001}, "holding = 0", True),
        ({"input": 30011}, "input = 10", True),
        ({"holding": 400101}, "holding = 100", False),
        ({"holding": 65535, "type": "float32"}, "65535", False),
        ({}, "exactly one", False),
        ({"holding": 1, "coil": 1}, "exactly one", False),
        ({"coil": 1, "type": "float32"}, "one bit", False),
        ({"holding": 1, "bit": 16}, "no bit 16", False),
        ({"holding": 1, "scale": 0}, "not 0", False),
    ],
)
def test_a_doubtful_modbus_address(keys, words, warning):
    (remark,) = ModbusAddress(**keys).remarks()
    assert words in remark.text
    assert remark.warning == warning


def test_an_unknown_scheme_lists_the_known():
    with pytest.raises(UserError, match=r"opc\.tcp://, modbus\+tcp://"):
        protocol_of("modbus://plc")


def test_secrets_come_from_each_place(tmp_path, monkeypatch):
    (tmp_path / "word").write_bytes(b"\xef\xbb\xbf two words \r\n")
    secrets = [Secret(env="WORD"), Secret(credential="word"), Secret(file=tmp_path / "absent")]
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    for secret, words in zip(secrets, ["WORD is not set", "LoadCredential", "absent"], strict=True):
        with pytest.raises(UserError, match=words):
            secret.reveal()
    monkeypatch.setenv("WORD", " two words ")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    for secret in (*secrets[:2], Secret(file=tmp_path / "word")):
        assert secret.reveal() == " two words "
    with pytest.raises(msgspec.ValidationError, match="one place"):
        msgspec.convert({"env": "A", "credential": "b"}, Secret)


def test_settings_load_no_protocol_library():
    code = "import sys, connectors.protocols; print({'asyncua', 'pymodbus'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
