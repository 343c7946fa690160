import pytest

from pipeline.signals.names import loop_of, role_from_name

SETPOINTS = "FIC101.SP|fic101_sp|TIC5SP|SP|PIC3.SV|pressure_setpoint|ZoneTempSetPoint|Level SP (%)"
OUTPUTS = (
    "FIC101.OP|FIC-101.OUT|21TIC004.MV|feed_valve|valve|Steam valve 2|ValvePosition|pump_cmd|"
    "AHU: Supply Air Fan Speed Control Signal|damper_pos [%]|Pressure control valve"
)
SENSORS = (
    "FIC101.PV|valve_inlet_flow|speed|Fan Speed|temp_out|TI101.OUT|flue_CO|cell_mV|loop|top|crisp|"
    "temperature_after_valve|dp_valve|valve_temperature|power_output|steam_demand|position|"
    "sp_gravity|Supply Air Fan Status|Occupancy Mode Indicator|Öltemperatur|(%)|"
)


@pytest.mark.parametrize(
    ("names", "role"), [(SETPOINTS, "setpoint"), (OUTPUTS, "output"), (SENSORS, None)]
)
def test_roles(names, role):
    assert [name for name in names.split("|") if role_from_name(name) != role] == []


@pytest.mark.parametrize(
    ("names", "stem"),
    [
        ("FIC101.PV|FIC101.SP|FIC101.OP|FIC101_OUT|FIC101SP", "FIC101"),
        ("FIC1/PID1/PV.CV|FIC1/PID1/SP.CV|FIC1/PID1/OUT.CV", "FIC1/PID1"),
        ("AHU: Supply Air Temperature Set Point", "AHU: Supply Air Temperature"),
        ("SP|feed_valve|temp_out|Supply Air Temperature", None),
    ],
)
def test_a_loop_shares_its_stem(names, stem):
    assert {loop_of(name) for name in names.split("|")} == {stem}
