import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from risk_rl.planning.static.atoms import ATOM, gather


@given(st.integers(0, 999), st.integers(1, 3000), st.sampled_from([0, 3]))
def test_merging_keeps_each_moves_weight_mean_and_variance_in_bounded_room(seed, n, decimals):
    rng, rows = np.random.default_rng(seed), np.zeros(n, ATOM)
    rows["cell"], rows["next_state"] = rng.integers(3, size=n), rng.integers(-1, 2, size=n)
    rows["reward"], rows["weight"] = rng.standard_cauchy(n).round(decimals), rng.random(n) + 0.1
    half = gather(rows[: n // 2], 3, 16).rows
    starts, merged = gather(np.concatenate([half, rows[n // 2 :]]), 3, 16)

    def moments(atoms):
        keys, square = 3 * atoms["cell"] + atoms["next_state"] + 1, atoms["reward"] ** 2
        terms = 1, atoms["reward"], square + atoms["variance"]
        return [np.bincount(keys, atoms["weight"] * term, 9) for term in terms]

    np.testing.assert_allclose(moments(merged), moments(rows), rtol=1e-9, atol=1e-6)
    assert np.diff(starts).max() <= 16 + 3 * 4
    np.testing.assert_array_equal(merged["cell"], np.repeat(range(3), np.diff(starts)))
