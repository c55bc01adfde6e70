"""Risk-directed sampling (the paper's section 6) as a Gymnasium wrapper."""

import copy
from typing import Literal

import gymnasium as gym
import numpy as np

from risk_rl.envs.model_env import Env, Info, ModelEnv, Step, Wrapper
from risk_rl.model.calls import Place
from risk_rl.model.dynamics import Noise
from risk_rl.sampling.adapting import METHODS
from risk_rl.sampling.basis import Basis, build_mixture
from risk_rl.sampling.mixture import Mixture, adapt_many, new_draws, propose_many
from risk_rl.support.checks import one_of


class RiskDirectedSampling(Wrapper, gym.utils.RecordConstructorArgs):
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
        env: Env,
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
        one_of("method", method, METHODS)
        if not isinstance(basis, Basis | None):
            raise TypeError(f"basis must be a risk_rl.envs.Basis(means, deviations), got {basis!r}")
        if basis is None and method == "paper":
            basis = getattr(base, "paper_basis", None)
        self._base = base
        self._start = build_mixture(base.model, basis, method)
        self.mixture = self._start  # An agent puts the mixture that it learns here.
        self.is_on = True  # Evaluation switches it off.
        self._drawn: list[tuple[Place, np.ndarray]] = []  # In this episode.

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[object, Info]:
        self._drawn = []
        return self.env.reset(seed=seed, options=options)

    def step(self, action: int) -> Step:
        if self._base.noise_source is not None:
            raise ValueError("RiskDirectedSampling is in the wrapper stack twice; remove one")
        self._base.noise_source, self._ratio = self._draw if self.is_on else None, 1.0
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
        finally:
            self._base.noise_source = None
        info = {**info, "likelihood_ratio": self._ratio}
        return observation, float(reward), terminated, truncated, info

    def weights(self, t: int, state: int, action: int) -> np.ndarray:
        """The chance of drawing from each component in that cell; the true density is first."""
        return self.mixture.shares((t, state, action))

    def fresh_mixture(self) -> Mixture:
        """For an agent, which learns its own weights whatever the env has been through."""
        return copy.deepcopy(self._start)

    def adapt(self, sizes: np.ndarray) -> None:
        """Learn from this episode's draws, whose targets lay `sizes` from their baselines."""
        if len(sizes) == len(self._drawn) > 0:  # Else a wrapper has repeated or skipped steps.
            places, draws = zip(*self._drawn, strict=True)
            adapt_many(self.mixture, np.array(places), np.concatenate(draws), sizes)

    def _draw(self, t: int, state: int, action: int) -> Noise:
        dynamics, rng = self._base.model.dynamics, self._base.np_random
        draws = new_draws(1, dynamics.noise_size, self.mixture)
        with dynamics.compiled("sample", "density") as handle:
            propose_many(self.mixture, handle, (t, state, action), rng, draws)
        self._drawn.append(((t, state, action), draws))
        self._ratio *= float(ratio := draws["ratio"][0])
        # Noise that cannot occur weighs nothing, but the episode needs a real step to go on from.
        return tuple(draws["noise"][0].tolist()) if ratio > 0 else dynamics.draw(t, rng)
