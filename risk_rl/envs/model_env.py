"""A `Model` as a Gymnasium env."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from risk_rl.envs.faces import face_of
from risk_rl.model import Model
from risk_rl.model.dynamics import Noise
from risk_rl.support.pages import literal

Env = gym.Env[Any, Any]
Wrapper = gym.Wrapper[Any, Any, Any, Any]
Info = dict[str, Any]
Step = tuple[np.ndarray, float, bool, bool, Info]


class ModelEnv(Env):
    """Observations are [t, state]. The episode terminates at the horizon; without one, t is 0.

    Rewards are not discounted, and the last one includes the terminal reward. Feasible actions are
    in `info["action_mask"]` and `action_masks()`; any other action is an error.

    With a `Grid`, observations are a Box of t and the state's parts. An action that has a `Grid`
    is a Box of its parts, in which a whole part is rounded.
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
        self.face = face_of(model)
        self.observation_space = self.face.observation_space
        self.action_space = self.face.action_space
        self._states: list[Any] = []
        self._rewards: list[float] = []
        # Set by RiskDirectedSampling while it steps: (t, state, action) -> noise.
        self.noise_source: Callable[[int, int, int], Noise] | None = None

    @property
    def rules(self) -> dict[str, Any]:
        """Policies by name, which `compare` adds to its baselines."""
        return {}

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        """`options={"state": ...}` starts there."""
        super().reset(seed=seed)
        self._states = self.face.starts(options, 1, self.np_random).tolist()
        self._rewards = []
        return self._observe()

    def step(self, action: Any) -> Step:
        model, face, t = self.model, self.face, self._stage
        if not self._states or t == model.horizon:
            raise gym.error.ResetNeeded("the episode is over or has not begun; call reset() first")
        state = self._states[-1]
        action = face.action(t, state, action)
        if self.noise_source:
            noise = self.noise_source(*face.place(t, state, action))
        else:
            noise = model.dynamics.draw(t, self.np_random)
        state, reward = face.step(t, state, action, noise)
        self._states.append(state)
        self._rewards.append(reward)
        if model.is_endless and not self.render_mode:  # They would grow for ever.
            del self._states[:-1], self._rewards[:-1]
        observation, info = self._observe()
        return observation, reward, t + 1 == model.horizon, False, info

    def action_masks(self) -> np.ndarray:
        """The feasible actions now, as booleans, for MaskablePPO."""
        state = self._states[-1] if self._states else self.face.first_state
        return self.face.masks(min(self._stage, self.model.n_stages - 1), state)

    def render(self) -> Any:
        return self.picture_of(self._states, self._rewards)

    def picture_of(self, states: list[Any], rewards: list[float]) -> str | np.ndarray | None:
        """An episode so far, in the env's render mode."""
        if self.render_mode is None:
            return None
        if not states:
            raise gym.error.ResetNeeded("there is nothing to render yet; call reset() first")
        state = self.face.describe(states[-1])
        caption = (
            f"t {len(rewards)}/{self.model.horizon}  {self.state_name} {state}  "
            f"last reward {sum(rewards[-1:]):.2f}  total {sum(rewards):.2f}"
        )
        return (
            caption + "\n"
            if self.render_mode == "ansi"
            else self._picture(states, rewards, caption)
        )

    @property
    def _stage(self) -> int:
        return 0 if self.model.is_endless else len(self._rewards)

    def _observe(self) -> tuple[np.ndarray, Info]:
        observation = self.face.observe(self._stage, self._states[-1])
        return observation, self._mask_info()

    def _mask_info(self) -> Info:
        return {"action_mask": self.action_masks().view(np.int8)} if self.face.has_masks else {}

    def _picture(self, states: list[Any], rewards: list[float], caption: str) -> np.ndarray:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        canvas = FigureCanvasAgg(Figure(figsize=(6, 4), dpi=80, layout="constrained"))
        paths = np.reshape(states, (len(states), -1)).T
        *tops, bottom = canvas.figure.subplots(len(paths) + 1, sharex=True)
        names = self.model.layout.states.names if self.model.real else [self.state_name]
        for top, name, path in zip(tops, names, paths, strict=False):
            top.step(range(len(states)), path, "o-", where="post")
            top.set_ylabel(literal(name))
        if not self.model.real:
            tops[0].set_ylim(-0.5, self.model.n_states - 0.5)
        tops[0].set_title(literal(caption), fontsize=9 if self.model.real else None)
        bottom.bar(np.arange(len(rewards)) + 0.5, rewards)
        end = max(self.model.n_stages, len(rewards))
        bottom.set(xlabel="t", ylabel="reward", xlim=(-0.2, end + 0.2))
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()
