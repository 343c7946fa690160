import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pipeline.spec import AssetSpec, TagSpec
from pipeline.witnesses.interface import READING
from pipeline.witnesses.peers.prediction import RIDGE, gather, solve_in_full
from pipeline.witnesses.peers.relation import TERMS
from pipeline.witnesses.peers.witness import PeersWitness


@given(seed=st.integers(0, 1000), trusted=st.lists(st.booleans(), min_size=TERMS, max_size=TERMS))
def test_weights_are_least_squares_on_the_trusted_peers_alone(seed, trusted):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(200, TERMS + 1)) @ rng.normal(size=(TERMS + 1, TERMS + 1))
    state = PeersWitness(AssetSpec(tags={f"t{k}": TagSpec() for k in range(TERMS + 1)})).state
    relation = state.relations[0]
    relation["terms"], relation["source"] = TERMS, np.arange(1, TERMS + 1)
    relation["covariance"] = np.cov(data.T)
    solve_in_full(state, 0)
    row = np.zeros(TERMS + 1, READING)
    row["trusted"][1:] = trusted
    gather(state, row, 0)

    covariance, used = relation["covariance"][0].astype(float), np.flatnonzero(trusted) + 1
    among = covariance[np.ix_(used, used)]
    expected = np.zeros(TERMS)
    expected[used - 1] = np.linalg.solve(
        among + RIDGE * np.diag(np.diag(among)), covariance[used, 0]
    )
    np.testing.assert_allclose(relation["weight"][0], expected, rtol=1e-6, atol=1e-9)
    left = covariance[0, 0] - expected @ covariance[1:, 0]
    np.testing.assert_allclose(relation["fitted"][0] + relation["lost"][0], left, rtol=1e-6)
