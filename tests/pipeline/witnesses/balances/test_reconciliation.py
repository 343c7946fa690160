import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.stats import chi2, ncx2

from benchmarks.balances.hearing import hear, network_spec, train
from benchmarks.balances.networks import single_sample_power
from pipeline.spec import AssetSpec, TagSpec
from pipeline.witnesses.balances.network import Network, reconciled_sigma, structure
from pipeline.witnesses.balances.settings import BalanceSettings
from pipeline.witnesses.balances.witness import BalanceWitness

COOLING = [[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1]]
FLOWS = np.array([100.0, 64, 36, 64, 36, 100])


def cooling(**settings):
    return BalanceWitness(network_spec(COOLING, [1] * 6, **settings))


def readings(rows, seed=0):
    return FLOWS + np.random.default_rng(seed).standard_normal((rows, 6))


def asset(tags, *balances, sigma=1.0, **settings):
    tags = dict.fromkeys(tags, TagSpec(sigma=sigma))
    return AssetSpec(tags=tags, balances=balances, reconciliation=BalanceSettings(**settings))


def test_worked_examples(public_data):
    for case in json.loads((public_data / "reconciliation/worked_examples.json").read_text()):
        sigmas = case.get("std_devs") or np.array(case["half_width_95"]) / 1.96
        name = {given: f"s{j + 1}" for j, given in enumerate(case.get("names", []))}
        pairs = tuple((name[a], name[b], rho) for a, b, rho in case.get("correlations", []))
        matrix = case.get("incidence") or case["constraints"]
        witness = BalanceWitness(network_spec(matrix, sigmas, correlations=pairs))
        heard, state = hear(witness, [case["measured"]]), witness.state
        tags, wanted = witness.network.tags, case["expected"]
        for ours, theirs in (
            (heard.reconciled[0, tags], "reconciled"),
            (reconciled_sigma(witness.network, witness.network.sigma), "reconciled_std"),
            (abs(heard.testimony["sudden"][0, tags]), "max_power_z"),
        ):
            assert ours == pytest.approx([wanted[theirs][tag] for tag in tags], abs=2e-4)
        statistic = state.nodes["residual"][:, 0] @ state.nodes["pull"][:, 0]
        assert statistic == pytest.approx(wanted["global_test"], abs=1e-3)
        assert state.solver["rank"][0, 0] == wanted["dof"]


def test_published_power_and_ties(public_data):
    networks = json.loads((public_data / "reconciliation/networks.json").read_text())
    for case in networks:
        alike = structure(Network(network_spec(case["incidence"], case["sigmas"]))).alike
        wanted = [[f"s{j}" for j in group] for group in case["indistinguishable_streams_1based"]]
        assert sorted(alike) == sorted(wanted)
    for case in networks[1:6]:
        power, named = single_sample_power(case, 2000)
        degrees = len(case["incidence"])
        shifts = np.outer(case["published"]["detectability"], np.linspace(2, 7, 101))
        exact = ncx2.sf(chi2.isf(0.1, degrees), degrees, shifts**2).mean()
        assert power == pytest.approx(exact, abs=0.02)
        if case["id"] != "P5":  # whose published power contradicts its published detectabilities
            assert power == pytest.approx(case["published"]["op_global_test"], abs=0.03)
        assert named.mean() == pytest.approx(
            np.mean(case["published"]["op_measurement_test"]), abs=0.03
        )


@given(st.integers(0, 10**6), st.sets(st.integers(0, 5), max_size=4))
def test_least_squares_under_any_mask(seed, distrusted):
    rng, out = np.random.default_rng(seed), sorted(distrusted)
    sigmas, values = rng.uniform(0.1, 3, 6), readings(1, seed)
    trusted = ~np.isin(np.arange(6), out)
    values[0, out] = 1e30
    heard = hear(BalanceWitness(network_spec(COOLING, sigmas)), values, trusted[None])
    free = null_space(COOLING)
    design = (free / sigmas[:, None])[trusted]
    wanted = free @ np.linalg.lstsq(design, (values[0] / sigmas)[trusted])[0]
    unobservable = abs(free @ null_space(design, 1e-9)).sum(axis=1) > 1e-6
    wanted[unobservable] = np.nan
    np.testing.assert_allclose(heard.reconciled[0], wanted, rtol=1e-8)
    np.testing.assert_allclose(heard.testimony["expected"][0, out], wanted[out], rtol=1e-8)


def test_unmeasured_streams_merge_balances():
    balances = ("a = x + b", "x = c + d", "d = y + z", "a = b + c + d")
    spec = asset("abcde", *balances, unmeasured=("x", "y", "z"))
    heard = hear(BalanceWitness(spec), [[10, 2, 3, 1, 7]])
    np.testing.assert_allclose(heard.reconciled[0], [9, 3, 4, 2, np.nan])
    np.testing.assert_array_equal(heard.imbalance[0], [np.nan, np.nan, np.nan, 4])
    known = structure(Network(spec))
    assert (known.observable, known.unobservable) == (["x"], ["y", "z"])
    assert known.alike == [list("abcd")]
    assert structure(Network(spec), frozenset("a")).unchecked == list("bcd")


def test_a_balance_with_nothing_to_check_passes_readings_on():
    heard = hear(BalanceWitness(asset("ab", "a = b + x", unmeasured=("x",))), [[5, 3]] * 2)
    np.testing.assert_array_equal(heard.reconciled, [[5, 3]] * 2)
    assert np.isnan(heard.testimony["expected"]).all()


def test_several_meters_on_a_stream_outvote_one():
    heard = hear(BalanceWitness(asset("abc", "a = b", "b = c")), [[10, 19, 10]])
    assert heard.reconciled[0] == pytest.approx(13)
    assert heard.loudest[0].argmax() == 1


def test_small_bias_adds_up_and_is_forgotten_once_it_ends():
    values = readings(400)
    values[100:200, 1] += 2.5
    heard = hear(cooling(), values)
    assert heard.loudest[:100].max() < 5 < heard.loudest[130:200, 1].min()
    assert (heard.loudest[130:200].argmax(axis=1) == 1).all()
    assert heard.loudest[350:].max() < 5


def test_a_distrusted_meter_smears_nothing_during_or_after():
    values, trusted = readings(400), np.ones((400, 6), bool)
    values[100:200, 1] += 8
    trusted[103:200, 1] = False
    heard = hear(cooling(), values, trusted)
    assert np.delete(heard.loudest, 1, axis=1)[103:].max() < 4.5
    assert heard.loudest[103:200, 1].min() > 5.5 > 4.5 > heard.loudest[200:, 1].max()
    assert heard.testimony["expected"][103:200, 1].mean() == pytest.approx(64, abs=0.3)


@pytest.mark.parametrize(("lost", "is_leak"), [(5, True), (-5, False)])
def test_a_leak_beats_every_meter_but_only_loses(lost, is_leak):
    values = readings(40)
    values[:, [3, 5]] -= lost
    heard = hear(cooling(), values)
    assert (heard.testimony["rival"][-1].max() > heard.loudest[-1].max()) == is_leak


@pytest.mark.parametrize("text", ["fill = drain + 50 * d(l)/dt", "50 * d(l)/dt = fill - drain"])
def test_tank(text):
    rng = np.random.default_rng(0)
    fill = 20 + 10 * np.sin(np.arange(900) / 40)
    truth = np.column_stack([fill, np.full(900, 20.0), np.cumsum(fill - 20) / 50])
    values = truth + rng.standard_normal((900, 3)) * (0.5, 0.5, 0.02)
    values[700:, 1] -= 3
    trusted = np.ones(values.shape, bool)
    trusted[300:350, 2] = False
    tags = {"fill": TagSpec(sigma=0.5), "drain": TagSpec(sigma=0.5), "l": TagSpec(sigma=0.02)}
    heard = hear(BalanceWitness(AssetSpec(tags=tags, balances=(text,))), values, trusted)
    assert heard.loudest[:700].max() < 5 < heard.testimony["rival"][760:, 1].min()
    level = heard.testimony[300:350, 2]
    assert (abs(level["expected"] - truth[300:350, 2]) < 4 * np.sqrt(level["variance"])).all()
    assert level["variance"][-1] > 3 * level["variance"][0]


def test_sigma_is_estimated_and_balances_close_meanwhile():
    witness = BalanceWitness(asset("abc", "a + b = c", sigma=None))
    values = (60, 40, 100) + np.random.default_rng(0).standard_normal((2000, 3)) * (1, 0.2, 3)
    early = hear(witness, values[:5])
    assert early.reconciled @ (1, 1, -1) == pytest.approx(0, abs=1e-9)
    assert not early.loudest.any()
    assert train(witness, values)["sigma"] == pytest.approx([1, 0.2, 3], rel=0.1)
    assert hear(witness, values).testimony["sudden"].std() == pytest.approx(1, abs=0.1)


def test_no_balances():
    witness = BalanceWitness(asset("ab"))
    heard = hear(witness, [[1, 2]])
    assert np.isnan(heard.reconciled).all()
    assert np.isnan(heard.testimony["expected"]).all()
    assert witness.describe(train(witness, np.ones((99, 2)))) == witness.vouchers(0) == []
