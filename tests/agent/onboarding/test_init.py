import asyncio
import os
import re
import subprocess
import sys

import pytest
import pytest_asyncio
from asyncua import ua

from agent.commands.init import init
from agent.config import load_config
from connectors.opcua.certificates import fingerprint
from connectors.protocols import open_source
from pipeline.errors import UserError
from tests.support.opcua import PASSWORD, serve

pytestmark = pytest.mark.asyncio(loop_scope="module")
AWKWARD = 'Süd "A"/+#\\\n[x]\x7f'
TREE = {
    "Plant": {
        "Boiler": {
            "FT101": 1.0,
            "FT102": 2.0,
            "Running": True,
            "Note": "text",
            "Tubes": [3.0, 4.0],
            "FIC103": {"PV": 5.0, "SP": 6.0, "OP": 7.0},
            "Pumps": {"Speed": 8},
        },
        "Column": {"FT101": 9.0, AWKWARD: 10.0, "Pumps": {"Speed": 11}},
    }
}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def shared_plant(tmp_path_factory):
    async with serve(pki=tmp_path_factory.mktemp("server") / "own") as plant:

        async def grow(parent, path, branches):
            for name, value in branches.items():
                identity = plant.node_id(f"{path}{name}"), ua.QualifiedName(name, plant.namespace)
                if isinstance(value, dict):
                    folder = await parent.add_folder(*identity)
                    await folder.add_reference(parent, ua.ObjectIds.HasNotifier)  # a cycle
                    await grow(folder, f"{path}{name}.", value)
                else:
                    await parent.add_variable(*identity, value)

        await grow(plant.server.nodes.objects, "", TREE)
        flow = plant.server.get_node(plant.node_id("Plant.Boiler.FT101"))
        unit = ua.EUInformation(DisplayName=ua.LocalizedText("t/h"))
        await flow.add_property(plant.namespace, "EngineeringUnits", unit)
        await flow.add_property(plant.namespace, "EURange", ua.Range(0.0, 200.0))
        note = ua.DataValue(ua.Variant(ua.LocalizedText("Feed\nwater")))
        await flow.write_attribute(ua.AttributeIds.Description, note)
        yield plant


@pytest.fixture
def plant(shared_plant):
    shared_plant.reset()
    return shared_plant


@pytest.fixture
def path(tmp_path):
    return tmp_path / "config.toml"


async def readings(path):
    """What the written config reads, by asset and tag."""
    config = load_config(path)
    found = {}
    for name, asset in config.assets.items():
        addresses = [wiring.address for wiring in asset.wiring.values()]
        probes = await open_source(
            config.sources["dcs"], addresses, config.agent.state_dir, 1
        ).probe()
        found[name] = {tag: probe.value for tag, probe in zip(asset.wiring, probes, strict=True)}
    return found


async def test_the_folder_tree_becomes_a_config_that_reads_the_right_nodes(plant, path, capsys):
    await asyncio.to_thread(init, plant.url, path, security="none", broker="hub:8883", name="east")
    assert await readings(path) == {
        "Boiler": {"FT101": 1, "FT102": 2, "Running": 1, "Tubes[0]": 3, "Tubes[1]": 4}
        | {"FIC103.PV": 5, "FIC103.SP": 6, "FIC103.OP": 7},
        "Plant.Boiler.Pumps": {"Speed": 8},
        "Column": {"FT101": 9, AWKWARD: 10},
        "Plant.Column.Pumps": {"Speed": 11},
    }
    config = load_config(path)
    tags = config.assets["Boiler"].spec.tags
    assert (tags["FT101"].unit, tags["FT101"].min, tags["FT101"].max) == ("t/h", -4, 210)
    roles = {name: tag.role for name, tag in tags.items() if tag.role != "sensor"}
    assert roles == {"Running": "output", "FIC103.SP": "setpoint", "FIC103.OP": "output"}
    assert (config.agent.name, config.mqtt.host, config.mqtt.port) == ("east", "hub", 8883)
    assert "# Feed water; range 0 to 200" in path.read_text()
    assert "Plant/Boiler/Note" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"include": ["ft*"], "exclude": ["*2"]}, {"Boiler": {"FT101": 1}, "Column": {"FT101": 9}}),
        (
            {"include": ["/Plant/Column"], "exclude": ["S?d*"], "depth": 2},
            {"Column": {"FT101": 9, "Pumps.Speed": 11}},
        ),
        ({"include": ["Boiler/Pumps"], "depth": 0}, {"plant": {"Plant.Boiler.Pumps.Speed": 8}}),
    ],
)
async def test_patterns_and_depth(plant, path, options, expected):
    await asyncio.to_thread(init, plant.url, path, security="none", **options)
    assert await readings(path) == expected


async def test_a_tag_list_is_looked_up_on_the_server(plant, path, tmp_path):
    tags = tmp_path / "tags.csv"
    tags.write_text(
        "Tag,Node ID\nft102,\nfeed,Boiler/FT101\nspeed,nsu=urn:plant;s=Plant.Column.Pumps.Speed\n"
    )
    await asyncio.to_thread(init, plant.url, path, security="none", tags=tags)
    assert await readings(path) == {"plant": {"ft102": 2, "feed": 1, "speed": 11}}
    assert load_config(path).assets["plant"].spec.tags["feed"].unit == "t/h"
    tags.write_text("Tag\nFT101\nFT999\n")
    with pytest.raises(UserError, match=r"(?s)line 2: 'FT101' could be .*line 3: .* no variable"):
        await asyncio.to_thread(init, plant.url, path, security="none", tags=tags, force=True)


async def test_trust_is_settled_in_three_runs_with_no_terminal(plant, path, monkeypatch):
    monkeypatch.setenv("PLANT_PASSWORD", PASSWORD)
    options, shown = {"username": "reader", "password_env": "PLANT_PASSWORD"}, []
    plant.admits = shown.append
    with pytest.raises(UserError, match="--fingerprint") as first:
        await asyncio.to_thread(init, plant.url, path, **options)
    options["fingerprint"] = re.search(r"--fingerprint (\S+)", str(first.value))[1]
    assert options["fingerprint"] == fingerprint(plant.identity.certificate)
    with pytest.raises(UserError, match="does not trust the agent yet"):
        await asyncio.to_thread(init, plant.url, path, **options)
    assert not path.exists()
    plant.admits = lambda certificate: certificate == shown[0]
    await asyncio.to_thread(init, plant.url, path, **options)
    assert (await readings(path))["Boiler"]["FT101"] == 1
    assert load_config(path).sources["dcs"].security == "sign_and_encrypt"
    assert PASSWORD not in path.read_text()


async def test_trust_is_settled_in_one_run_at_a_terminal(plant, path):
    plant.admits = lambda certificate: False
    keyboard, terminal = os.openpty()
    process = await asyncio.create_subprocess_exec(
        *[sys.executable, "-m", "agent", "init", plant.url, "-o", path],
        stdin=terminal,
        stdout=subprocess.PIPE,
    )
    question = await process.stdout.readuntil(b"Is it the same?")
    assert fingerprint(plant.identity.certificate).encode() in question
    os.write(keyboard, b"y\n")
    assert b"tagwarden.der" in await process.stdout.readuntil(b"Try again?")
    plant.admits = lambda certificate: True
    os.write(keyboard, b"\n")
    await process.communicate()
    os.close(keyboard)
    os.close(terminal)
    assert process.returncode == 0
    assert (await readings(path))["Boiler"]["FT101"] == 1


async def test_a_server_with_no_security_must_be_asked_for(plant, path, monkeypatch):
    monkeypatch.setattr(plant.server.iserver, "endpoints", plant.server.iserver.endpoints[:1])
    with pytest.raises(UserError, match="again with --security none"):
        await asyncio.to_thread(init, plant.url, path)
    assert not plant.logins


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"security": "high"}, "--security: "),
        ({"period": 0}, "--period: "),
        ({"broker": "mqtt://hub"}, "--broker: "),
        ({"username": "reader"}, "needs --password-file or --password-env"),
        ({"fingerprint": "ab" * 32}, "not the one given"),
        ({"security": "none", "include": ["/Boiler"]}, "no tags were found"),
    ],
)
async def test_a_mistake_is_named_and_writes_nothing(plant, path, options, words):
    with pytest.raises(UserError, match=words):
        await asyncio.to_thread(init, plant.url, path, **options)
    assert not path.exists()
