import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.signal import lfilter

from benchmarks.balances.hearing import hear, network_spec, train
from benchmarks.simulated import spec_of
from pipeline.spec import AssetSpec, TagSpec
from pipeline.witnesses.balances import arma
from pipeline.witnesses.balances.holdup import recall
from pipeline.witnesses.balances.series import Series
from pipeline.witnesses.balances.settings import BalanceSettings
from pipeline.witnesses.balances.witness import BalanceWitness
from sim_plant.plants import PLANTS
from sim_plant.scenario import ProcessEvent, SensorFault
from sim_plant.simulation import simulate


def trained(plant, method="adaptive"):
    witness = BalanceWitness(spec_of(PLANTS[plant], reconciliation=BalanceSettings(method=method)))
    train(witness, simulate(plant, 15_000, seed=1).readings)
    return witness


def pipe(**settings):
    return BalanceWitness(network_spec([[1, -1]], [0.5, 0.5], **settings))


def swinging(rows, seed):
    rng = np.random.default_rng(seed)
    load = 100 + 30 * np.sin(np.arange(rows) / 150) + 10 * np.sin(np.arange(rows) / 37)
    return load[:, None] + rng.normal(0, 0.5, (rows, 2))


@pytest.mark.parametrize("plant", ["boiler_house", "crude_unit"])
@pytest.mark.parametrize("event", [("load_step", 0.12), ("load_step", -0.3), ("mode_change", None)])
def test_steps_faster_than_any_in_history_open_no_balance(plant, event):
    run = simulate(plant, 1500, ProcessEvent(event[0], at=500, size=event[1]), seed=2)
    assert hear(trained(plant), run.readings).loudest.max() < 5.5
    assert hear(trained(plant, "steady"), run.readings).loudest.max() > 10


@pytest.mark.parametrize("plant", ["boiler_house", "crude_unit"])
def test_load_ramps_before_any_fit(plant):
    heard = hear(BalanceWitness(spec_of(PLANTS[plant])), simulate(plant, 5000, seed=3).readings)
    assert heard.loudest.max() < 5.5


@pytest.mark.parametrize("tag", ["f1", "f4", "f16"])
def test_a_bias_stays_visible_and_its_substitute_is_honest(tag):
    run = simulate("crude_unit", 3000, SensorFault("bias", tag, 500, 2000, 30), seed=4)
    column, trusted = PLANTS["crude_unit"].tag_names.index(tag), np.ones((3000, 17), bool)
    trusted[520:2500, column] = False
    heard = hear(trained("crude_unit"), run.readings, trusted)
    said = heard.testimony[520:2500, column]
    errors = (said["expected"] - run.truth[520:2500, column]) / np.sqrt(said["variance"])
    assert (abs(errors) < 2).mean() > 0.9
    assert heard.loudest[519, column] > 5.5
    assert (heard.loudest[520:2500, column] > 3).mean() > 0.85
    assert heard.loudest[2500:].max() < 5.5


def test_standing_gain_and_offset_are_learned_and_reported():
    witness, history, later = pipe(), swinging(3000, 1), swinging(3000, 2)
    for values in (history, later):
        values[:, 0] = 0.95 * values[:, 0] + 8
    (sentence,) = witness.describe(train(witness, history))
    assert "gain -0.05" in sentence
    assert "can't tell apart errors on s1 and s2" in sentence
    assert not witness.state.nodes["model"]["dynamic"].any()
    later[2500:, 1] += 2
    loudest = hear(witness, later).loudest
    assert loudest[:2500].max() < 5 < loudest[2600:].min()


def test_wandering_imbalance_widens_the_long_scales():
    witness, values = pipe(), swinging(20_000, 1)
    values[:, 0] += lfilter([0.1], [1, -0.99], np.random.default_rng(5).normal(size=20_000))
    assert hear(pipe(method="steady"), values[10_000:]).loudest.max() > 10
    train(witness, values[:10_000])
    assert hear(witness, values[10_000:]).loudest.max() < 5


def test_a_refit_keeps_the_evidence_and_relearn_drops_it():
    witness, values = pipe(), swinging(1000, 1)
    train(witness, values)
    biased = values + np.array([0, 1])
    hear(witness, biased[:900])
    train(witness, values)
    assert hear(witness, biased[900:901]).loudest.max() > 8
    witness.relearn([1])
    assert not hear(witness, biased[901:950]).loudest.any()
    train(witness, biased)
    assert hear(witness, biased[950:]).loudest.max() < 5


def second_order(noise):
    rng = np.random.default_rng(0)
    inflow = 50 + np.repeat(rng.normal(0, 5, 150), 20)
    outflow = 50 + lfilter(
        [0.1, 0.05, 0.05], [1, -1.3, 0.5], inflow - 50 + rng.normal(0, 0.2, 3000)
    )
    sides = np.column_stack([inflow, -outflow + rng.normal(0, noise, 3000), np.zeros(3000)])
    return Series.of(sides, 0.0, np.arange(3000) > 0)


def test_dredge_has_unity_gain_and_finds_the_order():
    series = second_order(0.0)
    found = arma.fit_arma(series, series.usable, unity_gain=True)
    assert found.b.sum() - found.a.sum() == pytest.approx(1, abs=1e-12)
    assert len(found.a) >= 2
    assert len(arma.fit_arma(second_order(0.0), series.usable, unity_gain=False).a) >= 2
    assert found.b[0] == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("unity_gain", [False, True])
def test_innovations_match_filterpy(unity_gain):
    series = second_order(0.1)
    found = arma.fit_arma(series, series.usable, unity_gain)
    model = arma.innovation_filter(pipe().state.nodes["model"][0], found, 0.01)
    ours = series.residuals(model, recall(model, series.sides, series.follows)[0])[:, 0]

    order = len(found.a)
    reference = KalmanFilter(order, 1, 1)
    reference.F, reference.Q = arma.state_space(found, 0.01)
    reference.H, reference.B, reference.R = np.eye(1, order), np.eye(order, 1), np.array([[0.01]])
    theirs = []
    for drive, outflow in zip(lfilter(found.b, 1, series.sides[:600, 0]), -series.sides[:600, 1]):  # noqa: B905
        reference.predict(u=np.array([[drive]]))
        reference.update(outflow)
        theirs.append(-reference.y.item())
    np.testing.assert_allclose(ours[300:600], theirs[300:], atol=1e-6)


@pytest.mark.parametrize("method", ["kalman", "dredge"])
def test_arma_methods_follow_storage_that_imb_cannot(method):
    run = simulate("crude_unit", 3000, SensorFault("bias", "f16", 2900, size=10), seed=2)
    ours, imb = (trained("crude_unit", name) for name in (method, "imb"))
    assert ours.state.nodes["model"]["dynamic"].all()
    ours, imb = (hear(witness, run.readings).testimony[:, 15] for witness in (ours, imb))
    assert np.median(ours["variance"]) < np.median(imb["variance"]) / 4
    assert ours["sudden"][2900] > 5.5


def test_a_short_healthy_history_teaches_no_imbalance():
    for seed in range(150):
        values = 100 + np.random.default_rng(seed).normal(0, 0.5, (128, 2))
        (node,) = train(pipe(), values)["nodes"]
        assert (node["gain"] == 1).all()
        assert not node["offset"].any()


def test_a_refit_does_not_widen_the_limits_around_a_standing_fault():
    witness, values, trusted = pipe(), swinging(600, 1), np.ones((600, 2), bool)
    train(witness, swinging(2000, 2))
    values[300:, 1] += np.linspace(0, 3, 300)
    trusted[450:, 1] = False
    before = hear(witness, values[:-1], trusted[:-1]).loudest[-1, 1]
    train(witness, values[:450])
    assert hear(witness, values[-1:], trusted[-1:]).loudest[0, 1] > 0.8 * before > 10


def test_a_short_refit_does_not_replace_a_model_learned_from_more_rows():
    witness, values = pipe(), swinging(8000, 0)
    train(witness, values * (1.02, 1))
    train(witness, values[:2048])
    assert hear(witness, values * (1.02, 1)).loudest.max() < 5.5
    witness.relearn([0])
    train(witness, values[:2048])
    assert hear(witness, values).loudest.max() < 5.5


def test_limits_widen_for_excursions_that_come_back_but_not_for_a_drift():
    values = np.random.default_rng(0).normal(100, 0.5, (6000, 2))
    bumps, drift = values.copy(), values.copy()
    for start in range(200, 5000, 600):
        bumps[start : start + 60, 0] += 0.5
    drift[:5500, 0] += np.linspace(0, 0.5, 5500)
    drift[5500:, 0] += 0.5

    def allowance(readings):
        witness = pipe()
        hear(witness, readings)
        return witness.state.nodes["allowance"][0, 3:].max()

    assert allowance(bumps) > 5 * allowance(drift)


def test_a_sloshing_level_does_not_blind_a_tank_to_a_flow_bias():
    rng = np.random.default_rng(0)
    values = rng.normal([50, 50, 10], [0.3, 0.3, 0.03], (5600, 3))
    values[:, 2] += 0.3 * rng.standard_normal(5600) * (np.arange(5600) % 500 < 60)
    tags = dict.fromkeys(("fill", "drain", "level"), TagSpec())
    witness = BalanceWitness(AssetSpec(tags=tags, balances=("fill = drain + 1000 * d(level)/dt",)))
    train(witness, values[:5000])
    values[5200:, 0] += 15
    loudest = hear(witness, values[5100:]).loudest[:, 0]
    assert loudest[:100].max() < 5.5 < loudest[100:400].max()


def test_a_refit_at_known_loads_never_learns_a_new_imbalance():
    witness, values = pipe(), swinging(6000, 0)
    train(witness, values[:2048])
    hear(witness, values)
    train(witness, values[:2048] * (1.02, 1))
    assert hear(witness, values).loudest.max() < 5.5
    hear(witness, values * (1.02, 1))
    train(witness, values[:2048] * (1.02, 1))
    assert hear(witness, values * (1.02, 1)).loudest[1000:].max() > 5.5
