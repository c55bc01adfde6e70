import numpy as np
import pytest

from risk_rl import MeanCVaR
from risk_rl.envs.shaping import Ledger

pytest.importorskip("stable_baselines3")

from risk_rl.agents.deep.warm_up import WarmUp

RISK, SPREAD = MeanCVaR(0.9, 0.8), np.linspace(-1, 1, 100)


def cautions(mean_at, is_needed=True, n_rollouts=100):
    """Before each of a run's rollouts."""
    warm_up, found = WarmUp(RISK, is_needed), []
    for i in range(1, n_rollouts + 1):
        warm_up.note(mean_at(i) + SPREAD, i / n_rollouts, 1 / i)
        found.append(warm_up.caution)
    return np.array(found)


@pytest.mark.parametrize(("caution", "factor"), [(0, 1), (0.5, 41**0.5), (1, 41)])
def test_how_many_times_a_loss_below_the_target_counts(caution, factor):
    """In full, it counts 0.2 + 0.8 / 0.1, where a gain counts 0.2."""
    ledger = Ledger(RISK, 1, 1.0)
    ledger.temper(caution)
    assert ledger.shaped(-1, -1, True) / -ledger.shaped(1, 1, True) == pytest.approx(factor)


def test_caution_comes_early_where_the_mean_has_settled():
    found = cautions(lambda i: 5.0, n_rollouts=1000)
    assert not found[:12].any() and (found[25:] == 1).all()


@pytest.mark.parametrize("n_rollouts", [20, 50, 100])
def test_a_short_run_is_cautious_for_nine_tenths_of_it(n_rollouts):
    assert (cautions(lambda i: 5.0, n_rollouts=n_rollouts)[n_rollouts // 10 :] == 1).all()


def test_caution_waits_while_the_mean_climbs_and_still_comes_in_full():
    found = cautions(float)
    assert not found[:49].any() and (found[85:] == 1).all()


def test_a_steep_climb_after_a_plateau_calls_caution_off_until_it_has_settled():
    found = cautions(lambda i: 50.0 * (i > 30), n_rollouts=1000)
    assert found[29] == 1 and not found[30:59].any() and (found[110:] == 1).all()


@pytest.mark.parametrize(("jump", "rollout"), [(0.5, 30), (50.0, 600)])
def test_a_gentle_or_late_climb_leaves_caution_alone(jump, rollout):
    assert (cautions(lambda i: jump * (i > rollout), n_rollouts=1000)[25:] == 1).all()


def test_other_learners_are_cautious_from_the_start():
    assert (cautions(float, is_needed=False) == 1).all()
