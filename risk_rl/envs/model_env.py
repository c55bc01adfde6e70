"""A `Model` as a Gymnasium env."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from risk_rl.model import Model
from risk_rl.model.dynamics import Noise
from risk_rl.model.parts import Member

Env = gym.Env[Any, Any]
Wrapper = gym.Wrapper[Any, Any, Any, Any]
Info = dict[str, Any]
Index = int | np.ndarray
Step = tuple[np.ndarray, float, bool, bool, Info]


class ModelEnv(Env):
    """Observations are [t, state]. The episode terminates at the horizon.

    Rewards are not discounted, and the last one includes the terminal reward. Feasible actions are
    in `info["action_mask"]` and `action_masks()`; any other action is an error.
    """

    metadata: Info = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012
    state_name = "state"  # For pictures, where the model names no parts.

    def __init__(self, model: Model, render_mode: str | None = None) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a risk_rl.Model, got {model!r}")
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(
                f"render_mode must be None, 'ansi' or 'rgb_array', got {render_mode!r}"
            )
        self.model, self.render_mode = model, render_mode
        self.observation_space = gym.spaces.MultiDiscrete([model.horizon + 1, model.n_states])
        self.action_space = gym.spaces.Discrete(model.n_actions)
        self._allowed = model.dynamics.allowed
        self._states: list[int] = []
        self._rewards: list[float] = []
        # Set by RiskDirectedSampling while it steps: (t, state, action) -> noise.
        self.noise_source: Callable[[int, int, int], Noise] | None = None

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        """`options={"state": ...}` starts there."""
        super().reset(seed=seed)
        self._states, self._rewards = (
            starts_for(self.model, options, 1, self.np_random).tolist(),
            [],
        )
        return self._observe()

    def step(self, action: Member) -> Step:
        model, t = self.model, len(self._rewards)
        if not self._states or t == model.horizon:
            raise gym.error.ResetNeeded("the episode is over or has not begun; call reset() first")
        if isinstance(action, tuple | dict) and model.layout.actions.sizes:
            action = model.layout.actions.number("the action", action)
        state, action = self._states[-1], int(check_actions(model, t, self._states[-1], action))
        source = self.noise_source
        noise = source(t, state, action) if source else model.dynamics.draw(t, self.np_random)
        state, reward = model.dynamics.step(t, state, action, noise)
        terminated = t + 1 == model.horizon
        if terminated:
            reward += model.discount * float(model.terminal_reward[state])
        self._states.append(state)
        self._rewards.append(reward)
        observation, info = self._observe()
        return observation, reward, terminated, False, info

    def action_masks(self) -> np.ndarray:
        """The feasible actions now, as booleans, for MaskablePPO."""
        state = self._states[-1] if self._states else self.model.initial_state
        return self._allowed[min(len(self._rewards), self.model.horizon - 1), state].copy()

    def render(self) -> Any:
        return self.picture_of(self._states, self._rewards)

    def picture_of(self, states: list[int], rewards: list[float]) -> str | np.ndarray | None:
        """An episode so far, in the env's render mode."""
        if self.render_mode is None:
            return None
        if not states:
            raise gym.error.ResetNeeded("there is nothing to render yet; call reset() first")
        state = self.model.layout.states.describe(states[-1])
        caption = (
            f"t {len(rewards)}/{self.model.horizon}  {self.state_name} {state}  "
            f"last reward {sum(rewards[-1:]):.2f}  total {sum(rewards):.2f}"
        )
        return (
            caption + "\n"
            if self.render_mode == "ansi"
            else self._picture(states, rewards, caption)
        )

    def _observe(self) -> tuple[np.ndarray, Info]:
        observation = np.array([len(self._rewards), self._states[-1]], np.int64)
        return observation, {"action_mask": self.action_masks().view(np.int8)}

    def _picture(self, states: list[int], rewards: list[float], caption: str) -> np.ndarray:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        canvas = FigureCanvasAgg(Figure(figsize=(6, 4), dpi=80, layout="constrained"))
        top, bottom = canvas.figure.subplots(2, sharex=True)
        top.step(range(len(states)), states, "o-", where="post")
        top.set(title=caption, ylabel=self.state_name, ylim=(-0.5, self.model.n_states - 0.5))
        bottom.bar(np.arange(len(rewards)) + 0.5, rewards)
        bottom.set(xlabel="t", ylabel="reward", xlim=(-0.2, self.model.horizon + 0.2))
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()


def starts_for(model: Model, options: Info | None, n: int, rng: np.random.Generator) -> np.ndarray:
    """The states that `reset` starts n episodes in. A list may give each its own."""
    options = options or {}
    if unknown := options.keys() - {"state", "reset_mask"}:
        warnings.warn(
            f"reset has no use for the options {sorted(unknown)}; it takes state", stacklevel=3
        )
    if (given := options.get("state")) is None:
        return model.draw_starts(n, rng)
    is_each = n > 1 and isinstance(given, list | np.ndarray) and len(given) == n
    numbers = [
        model.layout.states.number("the state", state) for state in (given if is_each else [given])
    ]
    return np.array(numbers if is_each else numbers * n)


def check_actions(model: Model, t: Index, states: Index, actions: Any) -> np.ndarray:
    """Return `actions` if each is feasible at its t and state; the three broadcast together."""
    feasible = model.feasible
    is_one = type(actions) is int or isinstance(actions, np.integer)  # The usual case, kept quick.
    if is_one and 0 <= actions < model.n_actions and feasible[..., states, actions].all():
        return actions
    actions = np.asarray(actions)
    if actions.dtype.kind not in "iu" or actions.min() < 0 or actions.max() >= model.n_actions:
        raise ValueError(
            f"an action must be an integer from 0 to {model.n_actions - 1}, got "
            f"{np.array2string(actions, threshold=8)}"
        )
    allowed = feasible[states, actions] if feasible.ndim == 2 else feasible[t, states, actions]
    if not allowed.all():
        t, state, action = (
            x.flat[np.argmin(allowed)] for x in np.broadcast_arrays(t, states, actions)
        )
        names = model.layout.actions.describe
        choices = ", ".join(map(names, np.flatnonzero(model.dynamics.allowed[t, state])[:30]))
        raise ValueError(
            f"at t={t}, state={model.layout.states.describe(state)}: action={names(action)} is not "
            f"feasible; choose one of [{choices}]. For a learner that knows no masks, train under "
            "env = risk_rl.envs.NearestFeasible(env), and score env.policy_of(learner)"
        )
    return actions
