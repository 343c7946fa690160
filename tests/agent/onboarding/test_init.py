import asyncio
import os
import re
import subprocess
import sys

import pytest
import pytest_asyncio
from asyncua import ua
from asyncua.common.utils import ServiceError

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
        await flow.add_property(plant.namespace, "InstrumentRange", ua.Range(0.0, 400.0))
        other = plant.server.get_node(plant.node_id("Plant.Boiler.FT102"))
        await other.add_property(plant.namespace, "EURange", ua.Range(0.0, 100.0))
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
    assert (tags["FT101"].unit, tags["FT101"].min, tags["FT101"].max) == ("t/h", -8, 420)
    assert (tags["FT102"].min, tags["FT102"].max, tags["Running"].kind) == (None, None, "state")
    roles = {name: tag.role for name, tag in tags.items() if tag.role != "sensor"}
    assert roles == {"Running": "output", "FIC103.SP": "setpoint", "FIC103.OP": "output"}
    assert (config.agent.name, config.mqtt.host, config.mqtt.port) == ("east", "hub", 8883)
    assert tags["FT101"].description == "Feed water" and "# range 0 to 200" in path.read_text()
    assert (config.web.host, config.mqtt.commands) == ("127.0.0.1", False)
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


@pytest_asyncio.fixture(loop_scope="module")
async def unit(plant):
    """A folder that lasts one test, and what adds a variable to it."""
    folder = await plant.server.nodes.objects.add_folder(plant.namespace, "Unit")

    async def add(name, value, parent=folder, description=None, **keys):
        node = await parent.add_variable(plant.namespace, name, value, **keys)
        if description:
            text = ua.DataValue(ua.Variant(ua.LocalizedText(description)))
            await node.write_attribute(ua.AttributeIds.Description, text)
        return node

    yield folder, add
    await plant.server.delete_nodes([folder], recursive=True)


async def first_config(plant, path, **options):
    await asyncio.to_thread(init, plant.url, path, security="none", include=["/Unit"], **options)


async def test_roles_and_states_follow_from_names_descriptions_and_types(plant, path, unit):
    _, add = unit
    for name in ("feed_valve", "pressure_setpoint", "valve_inlet_flow"):
        await add(name, 1.0)
    await add("fuel", 0.5, description="Fuel valve")
    flow = await add("FT7", 1.0, description="Fuel valve")
    rate = ua.EUInformation(DisplayName=ua.LocalizedText("t/h"))
    await flow.add_property(plant.namespace, "EngineeringUnits", rate)
    await add("mode", 1, varianttype=ua.VariantType.Int32, datatype=ua.ObjectIds.ServerState)
    await (await add("step", 1)).add_property(0, "EnumStrings", [ua.LocalizedText("Fill")])
    await first_config(plant, path)
    tags = load_config(path).assets["Unit"].spec.tags
    assert {name: (tag.role, tag.kind) for name, tag in tags.items()} == {
        **dict.fromkeys(["feed_valve", "fuel"], ("output", None)),
        **dict.fromkeys(["valve_inlet_flow", "FT7"], ("sensor", None)),
        **dict.fromkeys(["mode", "step"], ("output", "state")),
        "pressure_setpoint": ("setpoint", None),
    }


async def test_an_array_and_its_browsable_elements_are_listed_once(plant, path, unit, capsys):
    _, add = unit
    for name, length in (("short", 2), ("long", 65)):
        array = await add(name, [float(number) for number in range(length)])
        for number in range(2):
            await add(str(number), float(number), array)
    await first_config(plant, path, by_path=True)
    assert await readings(path) == {
        "Unit": {"short[0]": 0, "short[1]": 1, "long.0": 0, "long.1": 1}
    }
    assert 'path = "Unit/long/1"' in path.read_text()
    assert "Left out" not in capsys.readouterr().out


async def test_a_branch_that_times_out_is_tried_again_or_named(plant, path, capsys, monkeypatch):
    service, failures = plant.server.iserver.view_service, {"Plant.Boiler": 3, "Plant.Column": 99}
    browse = service.browse

    def flaky(parameters):
        asked = {each.NodeId.Identifier for each in parameters.NodesToBrowse}
        for name in sorted(asked & set(failures)):
            failures[name] -= 1
            if failures[name] >= 0:
                raise ServiceError(ua.StatusCodes.BadTimeout)
        return browse(parameters)

    monkeypatch.setattr(service, "browse", flaky)
    await asyncio.to_thread(init, plant.url, path, security="none")
    assert list(await readings(path)) == ["Boiler", "Pumps"]
    assert "/Plant/Column (BadTimeout)" in capsys.readouterr().out


async def test_an_update_adds_what_is_new_and_keeps_every_edit(plant, path, unit, capsys):
    folder, add = unit
    nodes = {name: await add(name, 1.0) for name in ("a", "b", "c", "gone")}
    await first_config(plant, path)
    edited = (
        path.read_text()
        .replace("assets.Unit", "assets.mine")
        .replace("a = { source", "# my note\nd = { sigma = 2, source")
        .replace("\nb = {", "\n# b = {")
        .replace(f"nsu=urn:plant;i={nodes['c'].nodeid.Identifier}", nodes["c"].nodeid.to_string())
    ) + '\n[assets.mine.kpis.k]  # last\nexpression = "2 * d"\n'
    path.write_bytes(edited.replace("\n", "\r\n").encode())
    path.chmod(0o640)
    await add("d", 2.0)
    await add("e", 3.0, await folder.add_folder(plant.namespace, "Fresh"))
    await plant.server.delete_nodes([nodes["gone"]])
    for _ in range(2):
        await asyncio.to_thread(init, None, path, update=True, include=["/Unit"])
    found = await readings(path)
    assert (list(found["mine"]), found["mine"]["d_2"]) == (["d", "c", "gone", "d_2"], 2)
    assert found["Fresh"] == {"e": 3}
    lines = iter(path.read_bytes().decode().split("\r\n"))
    assert all(line in lines for line in edited.splitlines())
    assert path.stat().st_mode & 0o777 == 0o640
    assert "Added 0 tags" in capsys.readouterr().out
    await asyncio.to_thread(init, plant.url, path, update=True)
    assert "did not find them: mine/gone" in capsys.readouterr().out


async def test_an_update_follows_the_style_of_a_config_or_leaves_it_alone(plant, path, unit):
    await unit[1]("new", 1.0)
    head = f'[sources.dcs]\nurl = "{plant.url}"\nsecurity = "none"\n'
    path.write_text(head + '[assets.Unit.tags.old]\nsource = "dcs"\nnode = "i=2267"')
    await asyncio.to_thread(init, None, path, update=True, include=["/Unit"])
    assert await readings(path) == {"Unit": {"old": 255, "new": 1}}
    text = head + '[assets.Unit]\ntags = { old = { source = "dcs", node = "i=2267" } }'
    path.write_text(text)
    with pytest.raises(UserError, match="left as it is"):
        await asyncio.to_thread(init, None, path, update=True, include=["/Unit"])
    assert path.read_text() == text
