"""What users of stable-baselines3 may reach for, and what to do here instead."""

from collections.abc import Iterable
from importlib.util import find_spec
from typing import TYPE_CHECKING

_NO_NETWORK = "only DeepAgent has a network, and its constructor takes the algorithm's options"
_ADVICE = {
    "gamma": "pass discount=... for a black box, or set it in the Model",
    "learning_rate": "QBRMAgent takes stepsize=..., and DeepAgent's constructor takes it",
    "exploration_fraction exploration_initial_eps exploration_final_eps": (
        "QBRMAgent takes exploration=..., one chance for the whole run"
    ),
    "policy policy_kwargs device batch_size buffer_size n_steps n_epochs learning_starts "
    "train_freq gradient_steps target_update_interval ent_coef": f"leave it out: {_NO_NETWORK}",
    "log_interval": "leave it out: each call of learn makes 50 records",
    "custom_objects print_system_info force_reset include exclude": "leave it out",
    "get_parameters set_parameters": "use save and load, or read the policy with to_frame()",
    "replay_buffer save_replay_buffer load_replay_buffer": "save and load keep all experience",
    "ep_info_buffer": "pass verbose=1, or score the agent with risk_rl.simulate(env, agent)",
    "n_envs": "ask get_env().num_envs",
    "set_logger": "pass tensorboard_log=... or verbose=1 to the agent",
    "set_random_seed": "pass seed=... to the agent",
    "logger": "it exists only for stable-baselines3's callbacks, while learn runs",
}


class Advice:
    """What the library's callbacks call on a model, and advice in place of all else that it has."""

    def get_vec_normalize_env(self) -> None:
        return None

    def dump_logs(self) -> None:
        """Write what the callbacks have recorded."""
        if logger := vars(self).get("logger"):
            logger.dump()

    if not TYPE_CHECKING:  # A type checker would take any name for an attribute.

        def __getattr__(self, name: str) -> object:
            if name in ("observation_space", "action_space") and vars(self).get("lanes"):
                return getattr(self.lanes, name)
            if advice := advice_on(name):
                raise AttributeError(f"{type(self).__name__} has no {name!r}; {advice}")
            return super().__getattribute__(name)


def advice_on(name: str) -> str | None:
    return next((advice for names, advice in _ADVICE.items() if name in names.split()), None)


def refuse(function: str, keywords: Iterable[str]) -> None:
    for name in keywords:
        advice = advice_on(name) or f"help({function}) lists those that it takes"
        raise TypeError(f"{function} takes no keyword argument {name!r}; {advice}")


def refuse_policy_name(kind: str, env: object) -> None:
    if isinstance(env, str) and env.endswith("Policy"):
        raise TypeError(
            f"leave out {env!r}, since there is no policy to choose. Write {kind}(env, risk)"
        )


def require_stable_baselines3(what: str) -> None:
    if not all(map(find_spec, ("stable_baselines3", "torch"))):
        raise ImportError(
            f"{what} needs stable-baselines3, from the extra risk_rl[baselines]; in the project's "
            "folder, run: pip install '.[baselines]'"
        )
