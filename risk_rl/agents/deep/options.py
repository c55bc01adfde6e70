"""The choice of algorithm, and the options that a user gives it: checked, and as plain data."""

import inspect
import warnings
from typing import Any

import gymnasium as gym

from risk_rl.agents import advice
from risk_rl.agents.deep.encoding import learners_actions
from risk_rl.support.checks import one_of
from risk_rl.support.files import Record

ACTIONS = {"PPO": gym.Space, "DQN": gym.spaces.Discrete, "SAC": gym.spaces.Box}
_OURS = {"policy", "env", "gamma", "_init_setup_model"}  # The algorithm's arguments that we set.
_CODE = {"code": True}  # What is saved in place of any.
# The network cannot be built again without these. Any other code only steers training.
_OF_THE_NETWORK = ("activation_fn", "features_extractor_class", "features_extractor_kwargs")


def checked_algorithm(given: Any, actions: gym.Space, options: Record) -> str:
    import stable_baselines3 as sb3

    name = one_of("algorithm", str(getattr(given, "__name__", given)).upper(), ACTIONS)
    if not isinstance(learners_actions(actions), ACTIONS[name]):
        raise ValueError(f"{name} cannot take the actions {actions}; use PPO, which takes all")
    known = inspect.signature(getattr(sb3, name)).parameters.keys() - _OURS
    advice.refuse("DeepAgent", options.keys() & {"gamma"})
    for option in options:
        try:
            one_of(f"argument of DeepAgent or {name}", option, sorted(known))
        except ValueError as error:
            raise TypeError(str(error)) from None
    network = options.get("policy_kwargs") or {}
    if unsavable := [key for key in _OF_THE_NETWORK if saved(network.get(key)) == _CODE]:
        raise ValueError(
            f"a saved agent holds no code, so {unsavable[0]} must be one of torch.nn's own; for a "
            "network of your own, train the library's class on RiskAverse(env, risk)"
        )
    return name


def restored(options: Record) -> Record:
    """The inverse of `saved`, without what was code."""
    import torch

    found = {}
    for name, value in options.items():
        if value == _CODE:
            warnings.warn(f"a file holds no code, so {name} goes back to its default", stacklevel=2)
        elif isinstance(value, dict) and "torch.nn" in value:
            found[name] = getattr(torch.nn, one_of("layer", value["torch.nn"], _layers()))
        else:
            found[name] = restored(value) if isinstance(value, dict) else value
    return found


def saved(value: Any) -> Any:
    import torch

    if isinstance(value, dict):
        return {name: saved(x) for name, x in value.items()}
    if isinstance(value, list | tuple):
        items = [*map(saved, value)]
        return _CODE if _CODE in items else items
    name = getattr(value, "__name__", "")
    if name in _layers() and value is getattr(torch.nn, name):
        return {"torch.nn": name}
    value = value.item() if hasattr(value, "item") else value
    return value if isinstance(value, bool | int | float | str | None) else _CODE


def _layers() -> list[str]:
    import torch

    return list(torch.nn.modules.activation.__all__)
