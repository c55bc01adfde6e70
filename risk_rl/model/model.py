"""The `Model` class."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.model import outcomes as finite
from risk_rl.model import toy_text
from risk_rl.model.arguments import (
    ByState,
    Feasible,
    Starts,
    constraint_of,
    feasible_actions,
    feasible_points,
    initial_chances,
    terminal_function,
    terminal_rewards,
)
from risk_rl.model.columns import Transitions
from risk_rl.model.dynamics import Dynamics, Noise
from risk_rl.model.logs import Log, read_log
from risk_rl.model.outcomes import Outcomes
from risk_rl.model.parts import Layout, Member, Parts, Size
from risk_rl.model.real import RealProcess
from risk_rl.model.stationarity import members_of, require_stationary, some_cells
from risk_rl.model.wording import Wording
from risk_rl.support.checks import Default, number_in
from risk_rl.support.horizons import checked_horizon, require_finite_total, stages_in, steps_in
from risk_rl.support.memory import require_memory

_FIRST_STATE = Default(0)
_N_EXAMPLES = 20  # That an endless model's functions are tried on.
_BYTES_PER_CELL, _BYTES_PER_POINT = 8.0, 100.0  # The least that planning on a `Grid` takes.


class Model:
    """A problem whose noise is independent over time.

    The functions are plain Python and are compiled on first use. They keep the values that they
    captured at the moment when the model was made.

    Args:
        horizon: The steps in an episode. With `math.inf` it never ends; it then needs a `discount`
            below 1, and functions that do not depend on t.
        n_states, n_actions: A number, or the sizes of parts: a tuple, or a dict by name. With
            parts, the functions take and give tuples, and tables count the last part fastest.
            A `Grid` in place of a size makes that part real-valued.
        sample: `(t, rng) -> tuple of floats`, one draw of the noise from a numpy Generator.
        transition: `(t, state, action, noise) -> (next_state, reward)`.
        initial_distribution: In place of `initial_state`, the chance of starting in each state: an
            array, or a dict by state.
        feasible: `(t, state, action) -> bool`, or booleans of shape (states, actions) or (horizon,
            states, actions). Default: all.
        density: `(t, noise) -> float`. Only risk-directed sampling needs it.
        terminal_reward: The reward for ending in each state: an array, or a function of the state.
        parameters: A NamedTuple of numbers and arrays, passed last to sample, transition and
            density.
        description, unit, episode: For a report: what the problem is, what a reward is counted in,
            and a word for one episode, such as "month".

    >>> coin = Model(horizon=1, n_states=1, n_actions=2,
    ...              sample=lambda t, rng: (rng.normal(),),
    ...              transition=lambda t, state, action, noise: (0, action * noise[0]))
    >>> coin.transition(0, 0, 1, (0.5,))
    (0, 0.5)
    """

    log: Log | None = None  # The rows that it was made from, if any,
    log_options: Mapping[str, Any] = {}  # and what was given beside them, as arrays and numbers.
    real: RealProcess | None = None  # With a `Grid`: its true process, which knows no points.
    is_stationary: bool  # Whether all stages are alike: it is endless, or cut from one that is.
    initial_state: Any  # The likeliest, if it varies: its number, or with a `Grid` its values.

    def __init__(
        self,
        *,
        horizon: float,
        n_states: Size | Parts,
        n_actions: Size | Parts,
        sample: Callable[..., object],
        transition: Callable[..., tuple[Any, float]],
        initial_state: Member = _FIRST_STATE,
        initial_distribution: ByState | None = None,
        discount: float = 1.0,
        feasible: Feasible = None,
        density: Callable[..., float] | None = None,
        terminal_reward: ByState | Callable[..., float] = 0.0,
        parameters: tuple[object, ...] | None = None,
        description: str | None = None,
        unit: str | None = None,
        episode: str | None = None,
    ) -> None:
        self.wording = Wording().but(description, unit, episode)
        self.horizon, self.layout = checked_horizon(horizon), Layout.of(n_states, n_actions)
        states, actions = self.layout
        self.n_states, self.n_actions = states.size, actions.size
        require_memory(24.0 * self.n_states, f"{self.n_states:,} states")
        self.discount = number_in("discount", discount, "[0, 1]")
        require_finite_total(self.horizon, self.discount)
        self.is_stationary = self.is_endless
        is_finite = isinstance(parameters, Outcomes)
        parameters = parameters if is_finite else copy.deepcopy(parameters)
        functions: dict[str, Callable] = {"sample": sample}
        functions |= {} if density is None else {"density": density}

        if self.layout.has_grid:
            n_bytes = _BYTES_PER_CELL * math.prod(self.shape) + _BYTES_PER_POINT * self.n_states
            require_memory(n_bytes, f"a grid of (horizon, states, actions) = {self.shape}")
            self.starts = Starts.of(initial_state, initial_distribution, states)
            likeliest = self.starts.rows[self.starts.chances.argmax()]
            self.initial_state = states.as_states.member(likeliest)
            constraint = constraint_of(feasible, self.horizon, self.layout)
            self.feasible = feasible_points(constraint, self.n_stages, self.layout)
            self.dynamics = self._dynamics_of(functions, parameters)
            steps = transition, terminal_function(terminal_reward, states)
            self.real = RealProcess(
                self.dynamics,
                self.layout,
                steps,
                constraint,
                self.horizon,
                self.discount,
                parameters,
            )
        else:
            self.initial_distribution = initial_chances(initial_state, initial_distribution, states)
            self.initial_state = int(self.initial_distribution.argmax())
            self.feasible = feasible_actions(feasible, self.horizon, self.layout)
            self.terminal_reward = terminal_rewards(terminal_reward, states)
            needs_numbers = callable(transition) and not is_finite
            functions["transition"] = (
                self.layout.on_numbers(transition) if needs_numbers else transition
            )
            self.dynamics = self._dynamics_of(functions, parameters)
        if self.is_endless:
            self._require_no_end()

    @classmethod
    def from_outcomes(
        cls,
        outcomes: finite.OutcomeFunction,
        *,
        horizon: float,
        n_states: Size,
        n_actions: Size,
        **options: Any,
    ) -> Self:
        """A finite model from `outcomes(t, state, action) -> [(probability, next, reward), ...]`.

        An empty list marks an infeasible action. Like the other constructors, this one also takes
        `initial_state` or `initial_distribution`, `discount`, `feasible`, `terminal_reward` and the
        words for a report.
        """
        horizon, layout = checked_horizon(horizon), _finite_layout(n_states, n_actions)
        n_cells = math.prod((stages_in(horizon), layout.states.size, layout.actions.size))
        require_memory(200 * n_cells, f"the outcomes of {n_cells:,} cells")
        allowed = feasible_actions(options.pop("feasible", None), horizon, layout)
        table = finite.from_function(outcomes, stages_in(horizon), layout, allowed)
        if horizon == math.inf:
            require_stationary("outcomes", outcomes, some_cells(layout))
        return cls._of(table, horizon, n_states=n_states, n_actions=n_actions, **options)

    @classmethod
    def from_arrays(
        cls,
        R: ArrayLike,
        Q: ArrayLike,
        s_indices: ArrayLike | None = None,
        a_indices: ArrayLike | None = None,
        *,
        horizon: float,
        **options: Any,
    ) -> Self:
        """A finite model from the arrays of QuantEcon's `DiscreteDP`.

        Either R is (states, actions), with -inf for infeasible, and Q is (states, actions, states);
        or R is (pairs,) and Q (pairs, states), dense or sparse, for the pairs in the two indices.
        `n_states` and `n_actions` may name their parts.
        """
        return cls._of(finite.from_arrays(R, Q, s_indices, a_indices), horizon, **options)

    @classmethod
    def from_toy_text(cls, env: toy_text.ToyText, *, horizon: float, **options: Any) -> Self:
        """A finite model from the table `P` of an env such as FrozenLake, ignoring any wrappers.

        It starts as the env does. The table is first held against some thousands of the env's
        steps.
        """
        env = env.unwrapped
        if not hasattr(env, "P"):
            raise ValueError(f"{env} has no table P; describe it with Model.from_outcomes instead")
        given = options.pop("initial_state", None), options.pop("initial_distribution", None)
        is_given, states = (
            any(x is not None for x in given),
            Parts.of("state", options.get("n_states", len(env.P))),
        )
        usual = toy_text.checked_starts(env, is_needed=not is_given)
        chances = initial_chances(given[0] or 0, given[1], states) if is_given else usual
        table = toy_text.read_table(env.P, np.flatnonzero(chances + usual).tolist())
        return cls._of(table, horizon, initial_distribution=dict(enumerate(chances)), **options)

    @classmethod
    def from_transitions(
        cls,
        transitions: Transitions,
        *,
        horizon: float | None = None,
        n_states: int | None = None,
        n_actions: int | None = None,
        **options: Any,
    ) -> Self:
        """The log's own finite model, from what `QBRMAgent.from_transitions` takes.

        Only logged actions are feasible, and by default it starts as the log's episodes do.
        """
        log = read_log(transitions, horizon, n_states, n_actions)
        return cls._of_log(log, **log.in_numbers(options))

    @classmethod
    def _of_log(cls, log: Log, **options: Any) -> Self:
        table, (states, actions) = log.outcomes(), log.layout
        has_start = "initial_state" in options or options.get("initial_distribution") is not None
        if not has_start:
            options["initial_distribution"] = dict(enumerate(log.starts()))
        if table.has_stand_in:
            states = log.states_and_stand_in()
        permitted = feasible_actions(
            options.pop("feasible", None), log.horizon, Layout(states, actions)
        )
        sizes = {"n_states": states, "n_actions": actions}
        model = cls._of(table, log.horizon, feasible=permitted, **sizes, **options)
        model.log = log
        model.log_options = {
            "feasible": permitted,
            "initial_distribution": model.initial_distribution if has_start else None,
            "discount": model.discount,
            "terminal_reward": model.terminal_reward,
        }
        return model

    @classmethod
    def _of(cls, table: Outcomes, horizon: float, **options: Any) -> Self:
        own, horizon = table.arguments(), checked_horizon(horizon)
        sizes = (options.get(size, own[size]) for size in ("n_states", "n_actions"))
        layout = _finite_layout(*sizes)
        if (layout.states.size, layout.actions.size) != (own["n_states"], own["n_actions"]):
            raise ValueError(
                f"the parts must make {own['n_states']} states and {own['n_actions']} actions"
            )
        own["feasible"] = own["feasible"] & feasible_actions(
            options.pop("feasible", None), horizon, layout
        )
        if taken := options.keys() & {"sample", "transition", "parameters"}:
            raise TypeError(f"a finite model takes no {' or '.join(sorted(taken))}")
        return cls(horizon=horizon, **own | options)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(horizon, states, actions). An endless model has one stage."""
        return self.n_stages, self.n_states, self.n_actions

    @property
    def is_endless(self) -> bool:
        return self.horizon == math.inf

    @property
    def n_stages(self) -> int:
        return stages_in(self.horizon)

    @property
    def n_steps(self) -> int:
        """Of an episode. An endless one stops where the rest cannot matter."""
        return steps_in(self.horizon, self.discount)

    def stage_at(self, t: Any) -> Any:
        """What an observation shows of t."""
        return 0 * t if self.is_stationary else t

    def cut(self, n_steps: int, rest: np.ndarray | None = None) -> Self:
        """So many steps of an endless model, after which each state is worth its `rest`, or 0."""
        model = copy.copy(self)
        model.horizon = checked_horizon(n_steps)
        model.terminal_reward = np.zeros(self.n_states) if rest is None else rest
        model.dynamics = self.dynamics.on(n_steps, self.layout, self.feasible)
        if self.real and rest is not None:
            model.real = self.real.ending_in(n_steps, rest)
        return model

    def with_an_end(self) -> Self:
        """Itself, or all that matters of an endless one."""
        return self.cut(self.n_steps) if self.is_endless else self

    @cached_property
    def initial_distribution(self) -> np.ndarray:
        """For each state. With a `Grid`, a start is shared among the points around it."""
        return self.layout.states.as_states.mesh.spread(*self.starts)

    @cached_property
    def terminal_reward(self) -> np.ndarray:
        """For each state, or with a `Grid` for each point."""
        assert self.real
        return self.real.terminal_rewards(self.layout.coordinates[0].points)

    @property
    def is_compiled(self) -> bool:
        return self.dynamics.is_compiled and (not self.real or self.real.is_compiled)

    @property
    def sample(self) -> Callable[..., Noise]:
        return self.dynamics.functions["sample"].python

    @property
    def transition(self) -> Callable[..., tuple[Any, float]]:
        if self.real:
            return self.real.transition.python
        in_parts = self.layout.states.sizes or self.layout.actions.sizes
        return self._step_in_parts if in_parts else self.dynamics.functions["transition"].python

    @property
    def density(self) -> Callable[..., float] | None:
        function = self.dynamics.functions.get("density")
        return function.python if function else None

    def draw_starts(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """A start that never varies takes nothing from `rng`."""
        if self.real:
            return self.starts.draw(n, rng)
        if self.initial_distribution[self.initial_state] == 1:
            return np.full(n, self.initial_state)
        return rng.choice(self.n_states, n, p=self.initial_distribution)

    def coarser(self) -> Self:
        """The same problem, with half as many points in each `Grid`. Nothing is compiled again."""
        assert self.real
        model = copy.copy(self)
        for name in ("initial_distribution", "terminal_reward"):
            vars(model).pop(name, None)
        model.layout = Layout(*(parts.coarser() for parts in self.layout))
        model.n_states, model.n_actions = (parts.size for parts in model.layout)
        model.feasible = feasible_points(self.real.constraint, self.n_stages, model.layout)
        model.dynamics = self.dynamics.on(self.n_stages, model.layout, model.feasible)
        return model

    def __repr__(self) -> str:
        return (
            f"Model(horizon={self.horizon}, n_states={self.n_states}, n_actions={self.n_actions})"
        )

    def __deepcopy__(self, memo: object) -> Self:
        return self  # A model never changes, and a copy would be compiled again.

    def _dynamics_of(self, functions: dict[str, Callable], parameters: Any) -> Dynamics:
        return Dynamics(self.n_stages, self.layout, self.feasible, functions, parameters)

    def _require_no_end(self) -> None:
        if np.any(self.terminal_reward):
            raise ValueError("an endless model has no end, so leave out terminal_reward")
        if self.dynamics.outcomes:
            return

        def draw(t: int, seed: int) -> Noise:
            return self.dynamics.draw(t, np.random.default_rng(seed))

        examples = list(self.dynamics.examples("transition", _N_EXAMPLES))
        require_stationary("sample", draw, [(seed,) for seed in range(_N_EXAMPLES)])
        steps = [(*members_of(self.layout, s, a), noise) for _, s, a, noise in examples]
        require_stationary("transition", self.transition, steps)

    def _step_in_parts(
        self, t: int, state: Member, action: Member, noise: Noise
    ) -> tuple[Member, float]:
        states, actions = self.layout
        numbers = states.number("state", state), actions.number("action", action)
        after, reward = self.dynamics.step(t, *numbers, noise)
        as_given = after if isinstance(state, Integral) else states.split(after)
        return as_given, reward


def _finite_layout(n_states: Size | Parts, n_actions: Size | Parts) -> Layout:
    if (layout := Layout.of(n_states, n_actions)).has_grid:
        raise ValueError(
            "a model of listed outcomes has no Grid; give sizes, or write it as Model(...) with "
            "sample and transition"
        )
    return layout


def model_of_log(log: Log, **options: Any) -> Model:
    """`Model.from_transitions`, for a log that has been read."""
    return Model._of_log(log, **options)  # noqa: SLF001


def model_of_outcomes(table: Outcomes, horizon: float, **options: Any) -> Model:
    return Model._of(table, horizon, **options)  # noqa: SLF001
