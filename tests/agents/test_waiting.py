import threading

import numpy as np
from events import curves_in

from risk_rl import MeanCVaR
from risk_rl.agents import QBRMAgent, spacing
from risk_rl.planning import cores, optimality
from risk_rl.support import waiting


def test_dear_scores_are_spaced_out_and_cheap_ones_are_not(monkeypatch):
    def n_scored(cost):
        clock, n, spaced = [0.0], 0, spacing.Spacing(50, has_curve=False)
        monkeypatch.setattr(spacing.time, "perf_counter", lambda: clock[0])
        for _ in range(49):
            spaced.note_training(1, seconds=2.0)
            if spaced.can_afford_one:
                with spaced.scoring():
                    clock[0], n = clock[0] + cost, n + 1
        return n

    monkeypatch.setattr(spacing, "has_compiled_within", lambda seconds: False)
    assert n_scored(0.001) == 49
    assert 5 <= n_scored(1.0) <= 10  # A tenth of the run's 100 seconds.


def test_scores_that_wait_for_the_optimum_are_logged_at_their_own_step(tmp_path, monkeypatch):
    never_ready = lambda self: cores.contextmanager(lambda: (yield lambda: False))()  # noqa: E731
    monkeypatch.setattr(optimality.Scorer, "preparing", never_ready)
    QBRMAgent("risk_rl/Maintenance-v0", MeanCVaR(), seed=0, tensorboard_log=tmp_path).learn(5000)
    curves = curves_in(tmp_path / "QBRM_1")
    steps = [np.array(curves[f"eval/{tag}"])[:, 0].tolist() for tag in ("q_error", "mean_reward")]
    assert steps[0] == steps[1] and len(steps[0]) > 1


def test_only_the_outermost_long_wait_is_announced(monkeypatch):
    heard, has_spoken = [], threading.Event()
    monkeypatch.setattr(waiting, "_PATIENCE", 0.0)
    monkeypatch.setattr(waiting, "say", lambda news: (heard.append(news), has_spoken.set()))
    with waiting.telling("solving"), waiting.telling("simulating"):
        has_spoken.wait(10)
    assert heard == ["still solving ..."]
