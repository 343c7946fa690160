import pytest
from openpyxl import Workbook

from agent.commands.init import init
from agent.config import load_config
from agent.onboarding import tree
from connectors.modbus.settings import ModbusAddress as At
from connectors.opcua.browse import Variable
from connectors.opcua.nodes import NodeName
from pipeline.errors import UserError
from pipeline.spec import MOST_TAGS, TagSpec

PLC = "modbus+tcp://127.0.0.1:5020"


def imported(tags, url=PLC, **options):
    init(url, tags.with_name("config.toml"), tags=tags, **options)
    config = load_config(tags.with_name("config.toml"))
    return {
        (name, tag): (wiring.address, asset.spec.tags[tag])
        for name, asset in config.assets.items()
        for tag, wiring in asset.wiring.items()
    }


def test_a_german_export_with_a_title_and_addresses_from_a_manual(tmp_path, capsys):
    text = (
        "Messstellenliste;;;;;;;\n\n"
        "Tag Name;Area;Address;Data Type;Eng Units;Scale;Range low;Range high;Owner\n"
        "TI 101;Kessel Süd;40001;INT;°C;0,1;0;400;x\n"
        "FI.102;Kessel Süd;300011;Real;;;;;\n"
        ";;;;;;;;\n"
        "Run;Pumpe;40100.3;Boolean;;;;;\n"
        "Trip;Pumpe;00017;Boolean;;;;;\n"
    )
    (tags := tmp_path / "tags.csv").write_bytes(text.encode("cp1252"))
    assert imported(tags) == {
        ("Kessel Süd", "TI 101"): (
            At(holding=0, type="int16", scale=0.1),
            TagSpec(unit="°C", min=-8, max=420),
        ),
        ("Kessel Süd", "FI.102"): (At(input=10, type="float32"), TagSpec()),
        ("Pumpe", "Run"): (At(holding=99, bit=3), TagSpec()),
        ("Pumpe", "Trip"): (At(coil=16), TagSpec()),
    }
    said = capsys.readouterr().out
    assert "unused columns Owner" in said
    assert "40001 is holding register 0" in said


def test_a_workbook_with_wire_addresses_for_a_serial_line(tmp_path):
    book = Workbook()
    book.active.append(["tag", "holding", "type", "order", "slave id", "max", "sentinels"])
    book.active.append(["flow", 10, "float32", "cdab", 3, 1.234, "-9999; 0x8000"])
    book.active.append(["spare", 12])
    book.save(tags := tmp_path / "tags.xlsx")
    address = At(holding=10, type="float32", order="CDAB", device=3, sentinels=(-9999, 32768))
    found = imported(tags, "modbus+rtu:///dev/ttyUSB0", exclude=["spare"])
    assert found == {("plant", "flow"): (address, TagSpec(max=1.234))}


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("tag,address,Offset\na,40011,10", At(holding=10)),
        ("tag,table,Offset\na,input,10", At(input=10)),
        ("tag,table,Register offset,Offset\na,input,10,20", At(input=10)),
        ("tag,holding,Offset,Value offset\na,10,10,-40", At(holding=10, offset=-40)),
    ],
)
def test_an_offset_is_added_to_readings_only_when_its_heading_says_so(tmp_path, text, address):
    (tags := tmp_path / "tags.csv").write_text(text)
    assert imported(tags)["plant", "a"][0] == address


def test_every_mistake_is_listed_with_its_line(tmp_path):
    rows = ["a;40001;;", "b;7;;", "c;40002;text;", "d;40003;;1,000", "a;40004;;", ";40005;;"]
    (tags := tmp_path / "tags.csv").write_text("\n".join(["tag;address;type;max", *rows]))
    with pytest.raises(UserError) as error:
        imported(tags)
    expected = [
        "3: address",
        "4: type",
        "5: max: 1,000 can be read two",
        "6: a is in",
        "7: the tag",
    ]
    for line, words in zip(str(error.value).splitlines()[1:], expected, strict=True):
        assert f"tags.csv, line {words}" in line
    assert not (tmp_path / "config.toml").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [("a,b\n1,2\n", 'heading "tag"'), ("tag,name\na,b\n", "all mean name"), ("", "empty")],
)
def test_a_list_that_cannot_be_understood(tmp_path, text, words):
    (tags := tmp_path / "tags.csv").write_text(text)
    with pytest.raises(UserError, match=words):
        imported(tags)


def test_modbus_needs_a_list_and_a_config_is_never_overwritten(tmp_path):
    with pytest.raises(UserError, match="--tags"):
        init(PLC, tmp_path / "config.toml")
    (tmp_path / "config.toml").write_text("mine")
    with pytest.raises(UserError, match="--force"):
        init(PLC, tmp_path / "config.toml")
    assert (tmp_path / "config.toml").read_text() == "mine"


def test_a_folder_too_large_is_split_and_repeated_names_are_kept_apart():
    variables = [Variable(("All", "x"), NodeName(2, n), "number") for n in range(MOST_TAGS + 2)]
    entries = tree.entries_of(variables, None)
    assert len({entry.name for entry in entries}) == len(variables)
    half = len(variables) // 2
    assert [entry.asset for entry in entries] == ["All"] * half + ["All_2"] * half
