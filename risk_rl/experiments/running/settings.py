"""One run's settings, from TOML files and flags, and the env and agent that they describe."""

import importlib
import importlib.metadata
import json
import math
import os
import sys
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import gymnasium as gym

from risk_rl.agents import DeepAgent, QBRMAgent, StaticAgent
from risk_rl.agents.base import Agent
from risk_rl.agents.deep.options import ACTIONS
from risk_rl.agents.qbrm.stepsizes import restore_stepsize
from risk_rl.envs import ModelEnv, RiskDirectedSampling
from risk_rl.envs.model_env import Env
from risk_rl.envs.stack import agreed, env_of, model_of, model_under, sampler_of, tabled_model
from risk_rl.experiments.comparing.task import Task, has_tables
from risk_rl.measures import Mean, MeanCVaR, RiskMeasure
from risk_rl.measures.description import MEASURES, describe_floor, restore_floor
from risk_rl.measures.measures import Floor, alpha_of
from risk_rl.model import Model
from risk_rl.planning.static.floors.trades import trade_for
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.checks import number_in, one_of, whole_number
from risk_rl.support.files import PathLike, Record, plain
from risk_rl.support.horizons import checked_horizon, iteration_of

_SAMPLERS = ("auto", "none", "default", "paper")
AGENTS: dict[str, type[Agent]] = {"nested": QBRMAgent, "static": StaticAgent}
_LENGTHS = ("iterations", "timesteps")
_FOR_NESTED = ("exploration", "stepsize", "quantile_bounds", "q_bounds", "watch")


@dataclass(frozen=True)
class Settings:
    """docs/reference.md explains each. The env's own arguments are set as "env.NAME"."""

    env: str = "risk_rl/EnergyBidding-v0"
    horizon: float | None = None
    measure: str = "mean_cvar"
    alpha: float = 0.99
    weight: float = 0.5
    iterations: int | None = None
    seed: int = 0
    sampler: str = "auto"
    exploration: float = 0.45
    stepsize: Record = field(default_factory=lambda: {"rule": "adaptive"})
    quantile_bounds: list[float] | None = None
    q_bounds: list[float] | None = None
    watch: list[int] | None = None
    scenarios: int = 50_000
    objective: str = "nested"
    aversion: float | None = None
    timesteps: int | None = None
    algorithm: str | None = None
    at_least: float | None = None
    subject_to: str | None = None
    discount: float | None = None
    env_arguments: Record = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.env, str):
            raise ValueError(f"env must be a registered id or module:attribute, got {self.env!r}")
        one_of("measure", self.measure, MEASURES)
        one_of("objective", self.objective, AGENTS)
        one_of("sampler", self.sampler, _SAMPLERS)
        if self.iterations is not None and self.timesteps is not None:
            raise ValueError("give iterations or timesteps, not both")
        # One spelling, so that weights 1 and 1.0 are one run.
        checked: Record = asdict(MeanCVaR(self.alpha, self.weight))
        if self.algorithm is not None:
            checked["algorithm"] = one_of("algorithm", str(self.algorithm).upper(), ACTIONS)
        if self.horizon is not None:
            checked["horizon"] = checked_horizon(self.horizon)
        if self.discount is not None:
            checked["discount"] = number_in("discount", self.discount, "[0, 1]")
        if self.subject_to is not None:
            checked["subject_to"] = describe_floor(restore_floor(self.subject_to, self.alpha))
        for name in (*_LENGTHS, "scenarios", "seed"):
            if getattr(self, name) is not None:
                checked[name] = whole_number(name, getattr(self, name), int(name != "seed"))
        for name in ("quantile_bounds", "q_bounds"):
            if isinstance(bounds := getattr(self, name), list | tuple):
                checked[name] = [float(bound) for bound in bounds]  # JSON holds inf as text.
        vars(self).update(checked)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        known = [f.name for f in fields(self)][:-1]
        own = {
            one_of("setting", k, known): v for k, v in values.items() if not k.startswith("env.")
        }
        own = dict.fromkeys(_LENGTHS if own.keys() & _LENGTHS else ()) | own  # The later wins.
        own = self._implied_by(own) | own
        arguments = self.env_arguments if own.get("env", self.env) == self.env else {}
        given = {key[4:]: value for key, value in values.items() if key.startswith("env.")}
        return replace(self, **own, env_arguments={**arguments, **given})

    def _implied_by(self, values: Record) -> Record:
        """A floor or a goal says what the objective is, unless that has been set."""
        implied: Record = {}
        if values.get("subject_to") is not None:
            floor = restore_floor(values["subject_to"], values.get("alpha", self.alpha))
            measure = "cvar" if floor.measure == Mean() else "mean"
            implied = {
                "objective": "static",
                "measure": measure,
                "alpha": alpha_of(floor, self.alpha),
            }
        if values.get("at_least") is not None:
            implied |= {"objective": "static", "measure": "chance"}
        earlier = (
            Settings._implied_by(Settings(), {"subject_to": self.subject_to})
            if self.subject_to
            else {}
        )
        unset = {k for k in implied if getattr(self, k) in (getattr(Settings, k), earlier.get(k))}
        return {k: implied[k] for k in unset}

    def with_file(self, path: PathLike) -> Self:
        """Read a table [env] of `id` and the env's arguments, and a table [agent] of the rest."""
        content = _found(path).read_bytes()
        try:
            is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
            tables = tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
            for name, table in tables.items():
                if not isinstance(table, dict):
                    raise ValueError(
                        f"the key {name!r} is unknown outside a table [env] or [agent]"
                    )
                one_of("table", name, ("env", "agent"))
            env = {"env" if k == "id" else f"env.{k}": v for k, v in tables.get("env", {}).items()}
            return self.with_values(tables.get("agent", {}) | env)
        except UnicodeError as error:
            raise ValueError(
                f"the settings file {path} is not UTF-8 ({error}); save it as that"
            ) from None
        except ValueError as error:
            raise ValueError(f"in the settings file {path}: {error}") from None

    def as_values(self) -> Record:
        values = asdict(self)
        arguments = values.pop("env_arguments")
        return values | {f"env.{key}": value for key, value in arguments.items()}

    def problem_flags(self) -> list[str]:
        """The flags that set its env and measure, where those are not the defaults."""
        names = (
            "env",
            "horizon",
            "discount",
            "measure",
            "alpha",
            "weight",
            "aversion",
            "at_least",
            "subject_to",
        )
        given = {name: getattr(self, name) for name in names}
        words = [
            word
            for name, x in given.items()
            if x != getattr(Settings, name)
            for word in (f"--{name.replace('_', '-')}", str(x))
        ]
        for name, value in self.env_arguments.items():
            words += ["--env-arg", f"{name}={_toml(value)}"]
        return words

    @property
    def problem(self) -> str:
        """Its name, for a reader."""
        given = {k: x for k in ("horizon", "discount") if (x := getattr(self, k)) is not None}
        listed = ", ".join(f"{k}={_toml(x)}" for k, x in (given | self.env_arguments).items())
        return f"{self.env} ({listed})" if listed else self.env

    @property
    def risk(self) -> RiskMeasure:
        for measure, name in (("entropic", "aversion"), ("chance", "at_least")):
            if (getattr(self, name) is None) == (self.measure == measure):
                flag = name.replace("_", "-")
                raise ValueError(
                    f"the measure {measure} needs an {name} (--{flag}), and no other takes one"
                )
        kind = MEASURES[self.measure]
        return kind(**{f.name: getattr(self, f.name) for f in fields(kind)})

    @property
    def floor(self) -> Floor | None:
        if self.subject_to is None:
            return None
        if self.objective != "static" or self.algorithm or self.weight != Settings.weight:
            raise ValueError(
                "a floor is for the static objective, with tables, and takes the place of the "
                "weight; leave out --objective, --algorithm and --weight"
            )
        return trade_for(self.risk, restore_floor(self.subject_to)).floor

    def n_timesteps(self, horizon: float, compiled: bool) -> int:
        """By default a million iterations, or a million steps of a far slower black box."""
        iteration = iteration_of(horizon)
        usual = 10**6 if compiled else -(-(10**6) // iteration)
        return self.timesteps or iteration * (self.iterations or usual)

    def make_env(self) -> Env:
        try:
            return self._construct(self.env_arguments)
        except TypeError as error:
            cause = str(error).partition(" was raised from the environment creator")[0]
            raise ValueError(
                f"cannot make {self.env} with {self.env_arguments}: {cause}"
            ) from error

    def make_model_env(self) -> Env:
        """For exact answers: the env if it has a Model, or else a Model of its table `P`."""
        env = self.make_env()
        if hasattr(env.unwrapped, "P"):
            task = Task(env, self.horizon, self.discount)
            return ModelEnv(tabled_model(env, task.horizon, task.discount))
        (
            agreed(model := model_of(env), "horizon", self.horizon),
            agreed(model, "discount", self.discount),
        )
        return env

    def make_agent(self, env: Env | None = None) -> Agent:
        """A static objective gets a `DeepAgent` if an algorithm is named, or no table would do."""
        env = env or self.make_env()
        common: Record = {"seed": self.seed, "horizon": self.horizon, "discount": self.discount}
        options: Record = {name: getattr(self, name) for name in _FOR_NESTED}
        floor = self.floor
        if self.objective == "nested":
            if self.needs_network(env):
                cause = "--algorithm" if self.algorithm else f"{self.env}, with real values,"
                raise ValueError(
                    f"{cause} is for DeepAgent, which guards the total; add --objective static"
                )
            options["stepsize"] = restore_stepsize(self.stepsize)
            return QBRMAgent(self._with_sampler(env), self.risk, **common, **options)
        if changed := [name for name in options if options[name] != getattr(Settings(), name)]:
            raise ValueError(
                f"the static learner takes no {' or '.join(changed)}; remove that setting"
            )
        if not self.needs_network(env):
            return StaticAgent(self._with_sampler(env), self.risk, subject_to=floor, **common)
        if floor is not None:
            raise ValueError(
                f"{self.env} is not finite, and DeepAgent takes no floor; give --weight"
            )
        if self.sampler not in ("auto", "none"):
            raise ValueError("DeepAgent takes no sampler; remove that setting")
        return DeepAgent(self.make_env, self.risk, self.algorithm or "PPO", **common)

    def needs_network(self, env: Env) -> bool:
        return bool(self.algorithm) or not has_tables(Lanes(env))

    def for_static_agent(self) -> Self:
        """Without what only the nested learner takes."""
        return self.with_values(
            {name: getattr(Settings(), name) for name in _FOR_NESTED} | {"objective": "static"}
        )

    def _with_sampler(self, env: Env) -> Env:
        has_density = (model := model_under(env)) and model.density
        wants_sampler = has_density if self.sampler == "auto" else self.sampler != "none"
        if not wants_sampler or sampler_of(env):
            return env
        return RiskDirectedSampling(env, method="paper" if self.sampler == "paper" else "default")

    def _construct(self, arguments: Record) -> Env:
        module, colon, attribute = self.env.partition(":")
        if colon and os.getcwd() not in sys.path:
            sys.path.append(os.getcwd())  # A console script, unlike python, does not look there.
        if colon and attribute.isidentifier():
            made = getattr(importlib.import_module(module), attribute, None)
            made = made(**arguments) if callable(made) or (arguments and made) else made
            if not isinstance(made, Model | gym.Env):
                raise ValueError(
                    f"{self.env} must be a Model, an env or a function that makes one, got {made!r}"
                )
            return env_of(made)
        # Our own envs take the horizon as an argument; for others it replaces the time limit.
        if self.env.startswith("risk_rl/"):
            limits = {"horizon": self.horizon, "discount": self.discount}
        else:
            limits = {"max_episode_steps": None if self.horizon == math.inf else self.horizon}
        arguments = {name: x for name, x in limits.items() if x is not None} | arguments
        return gym.make(self.env, **arguments)


def _found(path: PathLike) -> Path:
    """A ready-made file, such as envs/inventory.toml, is installed with the package too."""
    if Path(path).exists() or Path(path).parent.as_posix() not in ("envs", "agents"):
        return Path(path)
    places = [Path(__file__).parents[3] / path]  # Where an editable install has it.
    for package in importlib.metadata.distributions(name="risk_rl"):
        places += [Path(str(f.locate())) for f in package.files or () if f.match(str(path))]
    return next((place for place in places if place.is_file()), Path(path))


def _toml(value: object) -> str:
    """In single quotes where it can be, because Windows shells disagree on double ones."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{_toml(k)}={_toml(x)}" for k, x in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_toml, value))}]"
    if isinstance(value, str) and value.isprintable() and "'" not in value:
        return f"'{value}'"
    return repr(value) if isinstance(value, float) else json.dumps(plain(value))
