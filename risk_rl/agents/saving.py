"""An agent's file. A subclass says what goes into it; see docs/formats.md."""

import io
import os
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from risk_rl.agents import advice
from risk_rl.envs.stack import Problem
from risk_rl.measures.description import describe, restore
from risk_rl.measures.measures import Risk
from risk_rl.support.archives import Archive, File, write_archive
from risk_rl.support.files import PathLike, Record


class Saving(ABC):
    NAME: ClassVar[str]  # Of its log folders; with "Agent", of its file format.

    def save(self, path: File) -> None:
        """Write all that training needs to go on. An earlier file stays whole until this one is."""
        results = self._results()
        for one in self._files_named(path):
            self._write(one, results)

    def checkpoint(self, path: File) -> None:
        """Like `save`, but at once: without what takes time to find, and training does not need."""
        self._write(path, {})

    @classmethod
    def load(
        cls,
        path: File,
        env: Problem | None = None,
        *,
        risk: Risk | None = None,
        tensorboard_log: PathLike | None = None,
        verbose: int = 0,
        eval_env: Problem | None = None,
        **unknown: object,
    ) -> Self:
        """Read a saved agent; no code is run. It predicts without `env`, and learns on with it.

        `risk` is needed only to go on learning with a `QuantileMeasure`, whose phi is not saved.
        """
        advice.refuse(f"{cls.__name__}.load", unknown)
        logging = {"tensorboard_log": tensorboard_log, "verbose": verbose, "eval_env": eval_env}
        return cls._read(Archive(path, f"{cls.NAME}Agent"), env, risk, logging)

    @abstractmethod
    def _settings(self) -> Record:
        """The constructor's arguments, as plain data."""

    @abstractmethod
    def _metadata(self) -> Record:
        """All other plain data."""

    @abstractmethod
    def _arrays(self) -> dict[str, np.ndarray]:
        """Views of all that is learned, to save or to fill."""

    @abstractmethod
    def _restore(self, archive: Archive) -> None:
        """Kernels check no index, so this checks all that they will index with."""

    @classmethod
    @abstractmethod
    def _made_from(cls, archive: Archive, env: Problem | None, arguments: Record) -> Self:
        """Construct one with these `arguments`, check the env, and `_restore`."""

    @classmethod
    def _arguments(cls, settings: Record) -> Record:
        """The inverse of what a subclass adds to `_settings`."""
        return settings

    def _extras(self) -> dict[str, np.ndarray]:
        """What is saved too, but cannot be filled in place."""
        return {}

    def _results(self) -> dict[str, np.ndarray]:
        """What `save` keeps, and `checkpoint` does not."""
        return {}

    def _write(self, path: File, results: dict[str, np.ndarray]) -> None:
        metadata = {"settings": self._settings(), **self._metadata()}
        write_archive(
            path, f"{self.NAME}Agent", metadata, self._arrays() | self._extras() | results
        )

    def _reloaded(self, env: Problem, risk: Risk, logging: Record) -> Self:
        self.checkpoint(saved := io.BytesIO())
        archive = Archive(saved, f"{self.NAME}Agent")
        archive.path = "this agent"
        return self._read(archive, env, risk, logging)

    @classmethod
    def _read(
        cls, archive: Archive, env: Problem | None, risk: Risk | None, logging: Record
    ) -> Self:
        with archive.blamed():
            settings = archive.metadata["settings"]
            saved_risk = restore(settings["risk"])
            arguments = cls._arguments(settings | {"risk": risk or saved_risk})
        if describe(arguments["risk"]) != describe(saved_risk):
            raise ValueError(f"{archive.path} was trained with {saved_risk!r}, not with {risk!r}")
        return cls._made_from(archive, env, arguments | logging)

    def _files_named(self, path: File) -> list[File]:
        """stable-baselines3's callbacks promise NAME.zip, and to that library NAME is the same.

        So where the other spelling holds such an agent already, it is brought up to date too.
        """
        if not isinstance(path, str | os.PathLike) or Path(path).suffix not in ("", ".zip"):
            return [path]
        bare = os.fspath(path).removesuffix(".zip")
        is_zipped = hasattr(self, "logger") or bare != os.fspath(path)
        own, other = (f"{bare}.zip", bare) if is_zipped else (bare, f"{bare}.zip")
        with suppress(ValueError, OSError):
            if Path(other).is_file() and Archive(other, f"{self.NAME}Agent"):
                return [own, other]
        return [own]
