"""Risk-directed sampling (the paper's section 6) as a Gymnasium wrapper."""

from typing import Any, Literal

import gymnasium as gym
import numpy as np

from risk_rl.envs.basis import Basis, build_mixture
from risk_rl.envs.mixture import Draws, adapt, new_draws, propose, shares_at
from risk_rl.envs.model_env import ModelEnv


class RiskDirectedSampling(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Draws each step's noise from a mixture that a `QBRMAgent` learns to aim at the tail.

    Weighting a step by `info["likelihood_ratio"]` gives expectations under the true distribution.
    Solvers and evaluation ignore this wrapper.

    Args:
        basis: The normals to mix with the true density. Default: derived from the model's noise.
        method: "default" learns weights by online EM, keeps a tenth for the true density, and
            weights only the tail of each target. "paper" is Algorithm 2 as printed, and on the
            energy problem defaults to the paper's basis.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        basis: Basis | None = None,
        method: Literal["default", "paper"] = "default",
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, basis=basis, method=method)
        super().__init__(env)
        base = env.unwrapped
        if not isinstance(base, ModelEnv) or base.model.density is None:
            raise ValueError(
                f"risk-directed sampling needs a Model with a density, and {base} has none; pass "
                "density=(t, noise) -> float to Model, or train without the sampler"
            )
        if method not in ("default", "paper"):
            raise ValueError(f"method must be 'default' or 'paper', got {method!r}")
        if not isinstance(basis, Basis | None):
            raise TypeError(f"basis must be a risk_rl.envs.Basis(means, deviations), got {basis!r}")
        if basis is None and method == "paper":
            basis = getattr(base, "paper_basis", None)
        self._base = base
        self._start = build_mixture(base.model, basis, method == "paper")
        self._mixture = self._start  # An agent puts the mixture that it learns here.
        self._latest: tuple[int, Any, Draws] | None = None

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._base._noise_source is not None:
            raise ValueError("RiskDirectedSampling is in the wrapper stack twice; remove one")
        self._base._noise_source, self._ratio = self._draw, 1.0
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
        finally:
            self._base._noise_source = None
        return observation, reward, terminated, truncated, {**info, "likelihood_ratio": self._ratio}

    def weights(self, t: int, state: int, action: int) -> np.ndarray:
        """The chance of drawing from each component in that cell; the true density is first."""
        return shares_at(self._mixture, (t, state, action))

    def _draw(self, t: int, state: int, action: int) -> tuple[float, ...]:
        model, mixture, rng = self._base.model, self._mixture, self._base.np_random
        cell = np.ravel_multi_index((t, state, action), model.shape)
        draws = new_draws(1, model._noise_size, len(mixture.floors))
        with model._compiled("sample", "density") as handle:
            propose(handle, mixture, t, 0, np.array([cell]), rng, draws)
        self._latest = t, cell, draws
        self._ratio *= float(draws.ratios[0])
        # Noise that cannot occur weighs nothing, but the episode needs a real step to go on from.
        return tuple(draws.noise[0].tolist()) if draws.ratios[0] > 0 else model._draw(t, rng)

    def _learn(self, draw: tuple[int, int, Draws], size: float) -> None:
        """Adapt to an earlier `_latest`, whose target turned out to be `size` from the baseline."""
        adapt(self._mixture, *draw, 0, size)
