"""The public surface as plain data, to hold against what a release had."""

import argparse
import inspect
from importlib import import_module

import gymnasium as gym

from risk_rl import cli

PACKAGES = ("", ".agents", ".envs", ".experiments", ".market", ".measures", ".model", ".planning")


def parameters(function):
    """[name, kind, default] for each; the default is its repr, or None where there is none."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, _default(p.default)] for p in listed]


def _default(value):
    if value is inspect.Parameter.empty:
        return None
    return "a function" if inspect.isfunction(value) else repr(value)


def signatures():
    found = {}
    for package in (import_module(f"risk_rl{name}") for name in PACKAGES):
        for name in package.__all__:
            path, value = f"{package.__name__}.{name}", getattr(package, name)
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[path] = None if is_error else parameters(value)
            for member, held in inspect.getmembers(value) if inspect.isclass(value) else ():
                owner = next(kind for kind in value.__mro__ if member in vars(kind))
                if not member.startswith("_") and owner.__module__.startswith("risk_rl"):
                    found[f"{path}.{member}"] = parameters(held) if callable(held) else None
    for env_id, spec in gym.registry.items():
        if spec.namespace == "risk_rl":
            found[env_id] = parameters(gym.envs.registration.load_env_creator(spec.entry_point))
    return found


def flags():
    found = {}
    for module in cli.COMMANDS:
        module.add_arguments(parser := argparse.ArgumentParser())
        for action in parser._actions:  # noqa: SLF001 (argparse has no public list)
            for flag in action.option_strings or [action.dest]:
                found[f"{module.__name__.rpartition('.')[2]} {flag}"] = {
                    "takes": action.nargs,
                    "default": repr(action.default),
                    "choices": list(action.choices or ()),
                    "required": action.required,
                }
    return found
