import numpy as np

from pipeline.equations import drum_boiler
from pipeline.witnesses.physics.models import build_model
from pipeline.witnesses.physics.settings import PhysicsSettings, physics_problems

STATE, INPUTS = (118.8, 85.06, 470.8), (0.418, 0.759, 0.543)


def moved(**parameters):
    settings = PhysicsSettings(model="drum_boiler", parameters=parameters, parameter_error=0)
    points = np.array([STATE])
    build_model(settings).advance(points, np.array([[0.5, 0.759, 0.7]] * 2), 0.01)
    return (points[0] - STATE) / 0.01


def test_users_set_the_constants():
    usual = moved()
    np.testing.assert_allclose(moved(volume=170), usual * [1, 1, 0.5], atol=1e-4)
    np.testing.assert_allclose(moved(pressure_by_fuel=1.9)[0], usual[0] + 0.5, atol=1e-4)
    wrong = PhysicsSettings(model="drum_boiler", parameters={"size": 1})
    assert "volume" in physics_problems(wrong, [*wrong.input_tags, *wrong.output_tags])[0]


def test_a_level_drift_reads_exactly_as_a_leak_does():
    """Density reaches no sensor but the level's, so no filter can tell the two apart."""
    c, sound, leaking, gaps = drum_boiler.COEFFICIENTS, STATE, STATE, []
    for _ in range(200):
        sound = drum_boiler.advance(sound, INPUTS, c, 5.0)
        pressure, power, density = drum_boiler.advance(leaking, INPUTS, c, 5.0)
        leaking = (pressure, power, density - 0.025)
        assert leaking[:2] == sound[:2]
        gaps.append(drum_boiler.level(leaking, INPUTS, c) - drum_boiler.level(sound, INPUTS, c))
    assert gaps[-1] < -0.01
    np.testing.assert_allclose(gaps, np.linspace(gaps[0], gaps[-1], 200), atol=1e-4)
