import numpy as np
import pytest

from pipeline.errors import UserError
from pipeline.types import FAULT_NAMES
from sim_plant.scenario import ProcessEvent, SensorFault
from sim_plant.script import load_scenario, obey
from sim_plant.sensors import LABELS
from sim_plant.simulation import Simulation, simulate

HEALTHY = simulate("cooling_water", 1200)


def faulty(kind, **options):
    """The readings during a fault on f2 from row 100 to 1100, and how far off they are."""
    run = simulate("cooling_water", 1200, SensorFault(kind, "f2", 100, 1000, **options))
    touched = np.zeros(run.faults.shape, bool)
    touched[100:1100, 1] = True
    np.testing.assert_array_equal(run.faults, touched * LABELS[kind][0])
    np.testing.assert_array_equal(run.readings[~touched], HEALTHY.readings[~touched])
    np.testing.assert_array_equal(run.truth, HEALTHY.truth)
    return run.readings[touched], (run.readings - HEALTHY.readings)[touched]


def test_each_fault_has_its_shape_and_touches_nothing_else():
    assert faulty("bias", size=-3)[1] == pytest.approx(-3)
    assert faulty("bias")[1] == pytest.approx(10)
    assert faulty("drift", size=5)[1] == pytest.approx(np.linspace(0.005, 5, 1000))
    assert faulty("precision_degradation", size=4)[1].std() == pytest.approx(4, rel=0.1)
    assert (faulty("dead")[0] == HEALTHY.readings[99, 1]).all()
    assert (faulty("dead", size=0)[0] == 0).all()
    assert np.ptp(faulty("random")[0]) > 120
    assert np.ptp(faulty("random", size=5)[0]) == pytest.approx(10, abs=0.2)
    assert np.isnan(faulty("dropout")[0]).all()


def test_a_spike_lasts_one_row():
    run = simulate("drum_boiler", 30, SensorFault("spike", "level", at=50))
    assert np.argwhere(run.faults).tolist() == [[10, 2]]


def test_labels_are_the_pipelines_own():
    assert all(FAULT_NAMES[code] == name for code, name in LABELS.values())


def test_lines_inject_and_clear_while_running():
    simulation = Simulation("cooling_water")
    running = {"cooling_water": simulation}
    simulation.run(10)
    for line in ("bias cooling_water.f1 size=8", "dead cooling_water.f2", "leak cooling_water"):
        obey(line, running)
    obey("spike cooling_water.f3 at=12", running)
    assert simulation.run(1).faults.tolist() == [[2, 5, 0, 0, 0, 0]]
    obey("clear cooling_water.f1", running)
    assert simulation.standing() == [SensorFault("dead", "f2"), ProcessEvent("leak")]
    obey("clear cooling_water", running)
    run = simulation.run(3)
    assert np.argwhere(run.faults).tolist() == [[1, 2]] and not run.events.any()


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("", "Give a kind and a plant"),
        ("bias crude_unit.f1", "not running"),
        ("wobble cooling_water.f1", "precision_degradation"),
        ("bias cooling_water", "tag"),
        ("bias cooling_water.f9", "f1, f2"),
        ("clear cooling_water.f9", "f1, f2"),
        ("bias cooling_water.f1 size=nan", "size"),
        ("bias cooling_water.f1 sise=3", "sise"),
        ("bias cooling_water.f1 duration=-1", "duration"),
        ("leak cooling_water size=5", "share of the usual flow"),
        ("leak cooling_water place=roof", "splitter"),
        ("trip cooling_water mode=winter", "takes no mode"),
    ],
)
def test_a_wrong_line_is_refused_with_the_cure(line, said):
    with pytest.raises(UserError, match=said):
        obey(line, {"cooling_water": Simulation("cooling_water")})


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (b"[[boiler.faults]]", "boiler_house"),
        (b"[[crude_unit.faults]]\nkind = 'leak'\ntag = 'f1'", r"crude_unit.faults\[0\].kind"),
        (b"[[crude_unit.faults]]\nkind = 'bias'\ntag = 'f18'", r"crude_unit.faults\[0\]: 'f18'"),
        (b"crude_unit = 3", "faults"),
        (b"[crude_unit\n", "line 1"),
        (b"\xff\xfe", "decode"),
        (None, "Can't read"),
    ],
)
def test_a_wrong_scenario_names_the_place(tmp_path, text, said):
    path = tmp_path / "scenario.toml"
    if text is not None:
        path.write_bytes(text)
    with pytest.raises(UserError, match=said) as refusal:
        load_scenario(path)
    assert str(path) in str(refusal.value)
