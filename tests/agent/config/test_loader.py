import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.config import load_config, review_config
from agent.config.reference import reference
from pipeline.errors import UserError
from pipeline.spec import MOST_TAGS, TagSpec

COMPLETE = """\
[agent]
name = "edge1"
period = 1.0
state_dir = "state"

[mqtt]
host = "127.0.0.1"
port = 1883

[sources.dcs]
url = "opc.tcp://127.0.0.1:4840"
security = "none"

[sources.plc]
url = "modbus+tcp://127.0.0.1:5020"

[assets.boiler]
balances = ["water + spray = steam"]
spike_false_rate = 0.0002

[assets.boiler.tags]
water = { source = "dcs", node = "ns=2;s=FT101", unit = "m³/h", sigma = 0.5 }
spray = { source = "dcs", node = "nsu=urn:plant;s=FT102" }
steam = { source = "plc", holding = 0, type = "float32", order = "ABCD" }
"""


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "config.toml").write_bytes(text.encode(encoding))
        return tmp_path / "config.toml"

    return save


def refusal(path, **options):
    with pytest.raises(UserError) as caught:
        load_config(path, **options)
    return str(caught.value).replace(f"{path.parent}/", "")


def test_a_tags_table_is_split_into_spec_source_and_address(saved):
    boiler = load_config(saved(COMPLETE)).assets["boiler"]
    assert list(boiler.spec.tags) == list(boiler.wiring) == ["water", "spray", "steam"]
    assert boiler.spec.tags["water"] == TagSpec(unit="m³/h", sigma=0.5)
    assert boiler.wiring["water"].address.node == "ns=2;s=FT101"
    assert (boiler.wiring["steam"].source, boiler.wiring["steam"].address.type) == (
        "plc",
        "float32",
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_editors(saved, encoding):
    plain = load_config(saved(COMPLETE))
    assert load_config(saved(COMPLETE.replace("\n", "\r\n"), encoding)) == plain


def test_paths_start_from_the_configs_folder(saved, tmp_path):
    text = COMPLETE.replace('state_dir = "state"', "")
    text = text.replace("port = 1883", 'username = "u"\npassword = { file = "keys/mqtt" }')
    config = load_config(saved(text))
    assert config.agent.state_dir == tmp_path / "state"
    assert config.mqtt.password.file == tmp_path / "keys" / "mqtt"


MISTAKES = [
    ("name =", "nmae =", "config.toml:2: agent.nmae: unknown key; did you mean `name`?"),
    ("period = 1.0", 'period = "1"', "config.toml:3: agent.period: expected number"),
    ("port = 1883", "port = 70000", "config.toml:8: mqtt.port: expected whole number from 1 to"),
    ('"none"', '"off"', 'config.toml:12: sources.dcs.security: expected "none", "sign" or'),
    ("+ spray", "+ spary", "config.toml:18: assets.boiler.balances:"),
    ("sigma = 0.5", "sigma = inf", "config.toml:22: assets.boiler.tags.water.sigma: expected"),
    ('y = { source = "dcs"', 'y = { source = "dsc"', 'no source "dsc"; did you mean "dcs"?'),
    ("holding = 0", "holdng = 0", "config.toml:24: assets.boiler.tags.steam.holdng: unknown key"),
]


def test_every_problem_is_reported_at_once_and_only_once(saved):
    text = COMPLETE
    for right, wrong, _ in MISTAKES:
        text = text.replace(right, wrong)
    title, *lines = refusal(saved(text)).splitlines()
    assert f"{len(MISTAKES)} problems" in title
    for line, (_, _, expected) in zip(lines, MISTAKES, strict=True):
        assert expected in line


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("[mqtt]", "[mqqt]", "did you mean `mqtt`"),
        ("[agent]", "version = 2\n[agent]", "Upgrade Tagwarden"),
        ("modbus+tcp", "http", "sources.plc.url: a source's URL must start with"),
        ("holding = 0", 'node = "i=1"', '"plc" is Modbus, which has no such key'),
        ('source = "plc", ', "", "`source` is missing"),
        ("sigma = 0.5", "min = 5, max = 1", "water.min: it must be below max"),
        ("spray = {", "FIC.PV = {", 'in quotes, such as "FIC.PV"'),
        ("assets.boiler", "assets._agent", "kept for the agent"),
        ("[assets.boiler]\n", "[[assets.boiler]]\n", "single brackets"),
        ('["water + spray = steam"]', '"water = steam"', "square brackets"),
        ("spike_false_rate = 0.0002", "past.windw = 9", ":19: assets.boiler.past.windw: unknown"),
        ("spike_false_rate = 0.0002", 'kpis.k.expression = "x"', "kpis.k.expression"),
        ("spike_false_rate = 0.0002", 'physics.model = "drum_boiler"', "no tag 'fuel'"),
        ('security = "none"', 'certificate = "a.der"', "dcs.certificate: there is no file"),
        ("spike_false_rate = 0.0002", 'physics.file = "a.py"', "physics.file: there is no file"),
        ('name = "edge1"', f'model = "{"x" * 300}"', "too long"),
        ('name = "edge1"', 'model = "absent"', "agent.model: there is no file"),
        ('"state"', r'"C:\plant\state"', "line 4, column 18 is not valid TOML"),
        ('"state"', r'"C:\plant\state"', "single quotes"),
        ('"edge1"', "\u201cedge1\u201d", "straight quotes"),
        ('"edge1"', "edge1", "Put text in quotes"),
        ("1.0\n", "1,0\n", "decimals with a point"),
        ("spray = {", "spray water = {", "name in quotes"),
        ("spray = {", "water = {", "given twice"),
    ],
)
def test_a_mistake_names_its_cure(saved, right, wrong, message):
    assert message in refusal(saved(COMPLETE.replace(right, wrong)))


def test_a_password_is_never_echoed(saved):
    message = refusal(saved(COMPLETE.replace("port = 1883", 'password = "hunter2"')))
    assert "env =" in message
    assert "hunter2" not in message


def test_a_warning_does_not_refuse(saved):
    _, warnings = review_config(saved(COMPLETE.replace("holding = 0", "holding = 40001")))
    assert len(warnings) == 1
    assert "write holding = 0" in warnings[0]


def test_files_need_only_assets_and_ignore_addresses(saved):
    text = COMPLETE[COMPLETE.index("[assets") :].replace("ns=2;s=FT101", "?") + "extra = {}\n"
    assert len(load_config(saved(text), live=False).assets["boiler"].spec.tags) == 4
    assert "`sigma`" in refusal(saved(text.replace("sigma", "sigam")), live=False)


def test_a_config_that_names_no_source_is_checked_as_one_for_files(saved):
    assert review_config(saved("[assets.a.tags]\nx = {}  # source = 1"), live=None).config.assets
    with pytest.raises(UserError, match=r"add \[sources.dcs\]"):
        review_config(saved('[assets.a.tags]\nx = { source = "dcs" }'), live=None)


def test_an_asset_too_large_is_told_how_to_split(saved):
    tags = "".join(f"t{n} = {{ unti = 'K' }}\n" for n in range(MOST_TAGS + 1))
    message = refusal(saved("[assets.site.tags]\n" + tags), live=False)
    assert "Split it into several [assets.NAME]" in message
    assert f"and {MOST_TAGS - 19:,} more times" in message


def test_no_file_and_no_assets(saved, tmp_path):
    assert "tagwarden init" in refusal(tmp_path / "absent.toml")
    assert "[assets.NAME.tags]" in refusal(saved(""))
    assert "no tags" in refusal(saved("[assets.boiler]"))


@given(
    st.sampled_from([line for line in COMPLETE.splitlines() if " = " in line]),
    st.sampled_from(["", "agent.", "assets.", "sources.", "tags.", "kpis.", "past.", "web."]),
    st.sampled_from(["[]", "{}", "[{}]", "nan", "-1", "true", '""', "1979-05-27", "{ a = {} }"]),
)
def test_any_wrong_value_is_refused_or_accepted_but_never_crashes(
    tmp_path_factory, line, prefix, value
):
    path = tmp_path_factory.mktemp("config") / "config.toml"
    path.write_text(COMPLETE.replace(line, f"{prefix}{line.split()[0]} = {value}"), "utf-8")
    try:
        assert load_config(path).assets
    except UserError as error:
        assert "config.toml" in str(error)


def test_the_reference_is_current():
    page = Path(__file__).parents[3] / "docs" / "config.md"
    cure = "run: python -m agent.config.reference > docs/config.md"
    assert page.read_text("utf-8") == reference(), cure


def test_the_reference_explains_every_key():
    assert not [line for line in reference().splitlines() if line.endswith("|  |")]


def test_the_guides_examples_are_valid(saved):
    page = (Path(__file__).parents[3] / "docs" / "describe-a-plant.md").read_text("utf-8")
    examples = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert examples
    for example in examples:
        assert load_config(saved(example), live=False).assets
