"""What `RiskAverse` does alike for every kind of env, and its learner's policy on the plain env."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from risk_rl.envs.shaping import Ledger
from risk_rl.measures import RiskMeasure
from risk_rl.model import Model
from risk_rl.support.checks import number_in

_NO_LIMIT = 1e38  # Gymnasium's checker warns of an infinite bound, and libraries cast to float32.


class Reshaping:
    @property
    def target(self) -> float:
        """The total that the next episodes should not fall below."""
        return self._ledger.target.value if self._fixed_target is None else self._fixed_target

    def policy_of(self, learner: Any) -> "Reshaped":
        """What `learner` does under this wrapper, for `simulate` or `compare` on the plain env.

        It is anything with `predict`, or a function of this wrapper's observation.
        """
        return Reshaped(learner, self._inner_space, self.target, self._ledger.discount)

    def _set_up(
        self,
        env: Any,
        space: gym.Space,
        n_lanes: int,
        risk: RiskMeasure,
        target: float | None,
        discount: float | None,
    ) -> gym.spaces.Box:
        """Return the space of one lane's observations."""
        self._inner_space, model = space, _model_in(env)
        if not self._inner_space.is_np_flattenable:
            raise ValueError(
                f"Gymnasium cannot flatten {self._inner_space} to an array; turn it into a Box "
                "with gymnasium.wrappers.TransformObservation"
            )
        if model and discount not in (None, model.discount):
            raise ValueError(
                f"discount={discount}, but the Model's is {model.discount}; set it there"
            )
        usual = model.discount if model else 1.0
        discount = number_in("discount", usual if discount is None else discount, "[0, 1]")
        self.reshaped_for, self._ledger = risk, Ledger(risk, n_lanes, discount)
        self._fixed_target = None if target is None else number_in("target", target)
        self._have_target = np.zeros(n_lanes, bool)  # A mere guess could cost any amount.
        flat: Any = gym.spaces.flatten_space(self._inner_space)
        low = np.concatenate([[0], flat.low, [-_NO_LIMIT]], dtype=float)
        high = np.concatenate([[_NO_LIMIT], flat.high, [_NO_LIMIT]], dtype=float)
        return gym.spaces.Box(low, high, dtype=np.float64)

    def _begin(self, lanes: Any) -> None:
        self._ledger.begin(lanes, self.target)
        self._have_target[lanes] = self._fixed_target is not None or self._ledger.target.is_known

    def _pay(self, rewards: np.ndarray, are_over: np.ndarray, are_live: Any = True) -> np.ndarray:
        ledger = self._ledger
        gains = ledger.book(rewards, are_live)
        if are_over.any():
            ledger.target.note(ledger.earned[are_over])
        return ledger.shaped(gains, ledger.surplus, are_over & self._have_target)

    def _extended(self, observations: Iterable[Any], lanes: Any = slice(None)) -> np.ndarray:
        ledger = self._ledger
        return _rows(self._inner_space, ledger.t[lanes], observations, ledger.surplus[lanes])


@dataclass
class Reshaped:
    learner: Any
    space: gym.Space
    target: float
    discount: float

    def act_on(self, t: int, observations: list[Any], earned: np.ndarray) -> Any:
        rows = _rows(self.space, t, observations, earned - self.target)
        if not hasattr(self.learner, "predict"):
            return [*map(self.learner, rows)]
        normalization: Any = getattr(self.learner, "get_vec_normalize_env", lambda: None)()
        rows = normalization.normalize_obs(rows) if normalization else rows
        return self.learner.predict(rows, deterministic=True)[0]

    def action(self, t: int, observation: Any, earned: float) -> Any:
        """The env's own action, for one of its own observations."""
        return self.act_on(t, [observation], np.array([earned]))[0]


def _rows(space: gym.Space, t: Any, observations: Iterable[Any], surplus: np.ndarray) -> np.ndarray:
    flat: list[Any] = [gym.spaces.flatten(space, one) for one in observations]
    rows = np.empty((len(flat), len(flat[0]) + 2))
    rows[:, 0], rows[:, 1:-1], rows[:, -1] = t, flat, surplus
    return rows


def _model_in(env: Any) -> Model | None:
    """Of a single env, or of the first lane that is in this process."""
    base = env.unwrapped
    model = getattr(vars(base).get("envs", [base])[0].unwrapped, "model", None)
    return model if isinstance(model, Model) else None
