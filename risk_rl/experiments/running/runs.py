"""One training run in a folder, checkpointed so that it can stop at any time and go on."""

import time
import warnings
from pathlib import Path

from risk_rl.agents import DeepAgent, StaticAgent
from risk_rl.agents.base import Agent
from risk_rl.agents.pacing import signals_held
from risk_rl.experiments.reporting.policy_plots import plot_policies
from risk_rl.experiments.reporting.rules import write_rules
from risk_rl.experiments.running.settings import Settings
from risk_rl.experiments.running.summary import plan_to_save, preparing_summary, summarize
from risk_rl.support.files import PathLike, Record, claim_folder, read_json, write_bytes, write_json
from risk_rl.support.pages import png

FILES = ("agent.npz", "settings.json", "summary.json", "policy.png", "plan.npz", "policy.csv")
FORMAT_VERSION = 1
_CHECKPOINT_SECONDS = 1.0


class Run:
    """Goes on with an unfinished run of the same settings, and with a finished one if told to.

    `agent` is a new one made from `settings`; a checkpoint takes its place.
    """

    def __init__(
        self, settings: Settings, agent: Agent, folder: PathLike, resume: bool, overwrite: bool
    ) -> None:
        self.settings, self.folder = settings, Path(folder)
        present = {name for name in FILES if (self.folder / name).exists()}
        unfinished = {"agent.npz", "settings.json"} <= present and "summary.json" not in present
        if resume or (unfinished and not overwrite):
            saved = saved_settings(self.folder)
            before, now = (
                s.with_values({"iterations": None}).as_values() for s in (saved, settings)
            )
            if changed := [key for key in before | now if before.get(key) != now.get(key)]:
                raise ValueError(
                    f"{folder} holds a run with another {', '.join(changed)}; go on with it by "
                    "--resume alone, choose another folder, or replace it with --overwrite"
                )
            agent = agent.reloaded_from(self.folder / "agent.npz")
        else:
            claim_folder(folder, FILES, overwrite)
        self.agent, agent.tensorboard_log = agent, self.folder
        self._next_checkpoint = 0.0

    def checkpoint(self) -> None:
        start = time.perf_counter()
        with signals_held():
            self.agent.checkpoint(self.folder / "agent.npz")
            if not self._next_checkpoint:  # The first: from here on the folder is this run's.
                content = {"settings": self.settings.as_values()}
                write_json(self.folder / "settings.json", content, FORMAT_VERSION)
                for stale in FILES[2:]:
                    (self.folder / stale).unlink(missing_ok=True)
            now = time.perf_counter()
            self._next_checkpoint = now + max(_CHECKPOINT_SECONDS, 20 * (now - start))

    def finish(self, progress_bar: bool = False) -> Record:
        """Train up to the settings' iterations, and write the summary last of all."""
        agent = self.agent
        left = max(
            self.settings.n_timesteps(agent.horizon, bool(agent.model)) - agent.num_timesteps, 0
        )
        self.checkpoint()
        interval = 10**6 if agent.model and agent.model.is_compiled else 20_000
        with preparing_summary(self.settings, agent):
            agent.learn(left, self._checkpoint_if_due, interval=interval, progress_bar=progress_bar)
        self.checkpoint()
        summary, policies = summarize(self.settings, agent)
        if not isinstance(agent, DeepAgent):
            write_bytes(self.folder / "policy.png", png(plot_policies(agent.env, policies)))
            summary["caveat"] = write_rules(self.folder / "policy.csv", agent)
        if isinstance(agent, StaticAgent):
            agent.save(self.folder / "agent.npz")  # Now with its plan.
            plan_to_save(agent.plan, summary).save(self.folder / "plan.npz")
        write_json(self.folder / "summary.json", summary, FORMAT_VERSION)
        return summary

    def _checkpoint_if_due(self, agent: Agent) -> None:
        if time.perf_counter() >= self._next_checkpoint:
            try:
                self.checkpoint()
            except PermissionError as error:  # A lock that lasts need not end the run.
                warnings.warn(f"a checkpoint was skipped: {error}", stacklevel=2)
                self._next_checkpoint = time.perf_counter() + 30 * _CHECKPOINT_SECONDS


def saved_settings(folder: PathLike) -> Settings:
    path = Path(folder, "settings.json")
    if not path.exists():
        raise ValueError(f"{folder} holds no run to resume: {path.name} is missing")
    return Settings().with_values(read_json(path, FORMAT_VERSION, "settings")["settings"])
