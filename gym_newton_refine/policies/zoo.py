"""Read what an RL Zoo run keeps beside its checkpoints."""

import re
from pathlib import Path
from typing import Any

from gym_newton_refine._messages import warn
from gym_newton_refine.policies.config import Unread, read_config
from gym_newton_refine.policies.context import Context, NamedWrapper

_OURS = "gym_newton_refine."


def folder_of_run(checkpoint: Path) -> Path:
    """Where a checkpoint's settings are, or would be. Zoo names that after the final model."""
    own = checkpoint.with_suffix("")
    folders = [own]
    if re.fullmatch(r"best_model|rl_model_\d+_steps", own.name):
        folders += [config.parent for config in sorted(checkpoint.parent.glob("*/config.yml"))]
    names = ("config.yml", "vecnormalize.pkl")
    return next((f for f in folders if any((f / name).is_file() for name in names)), own)


class Run:
    """The run that a checkpoint belongs to. One that belongs to none has empty settings."""

    def __init__(self, checkpoint: Path) -> None:
        self._folder = folder_of_run(checkpoint)
        self._config, self._arguments = (
            read_config(path) if path.is_file() else {}
            for path in (self._folder / "config.yml", self._folder / "args.yml")
        )

    @property
    def is_recorded(self) -> bool:
        return bool(self._config)

    @property
    def saved_statistics(self) -> Path | None:
        return path if (path := self._folder / "vecnormalize.pkl").is_file() else None

    def statistics(self) -> Path | None:
        """The run's `vecnormalize.pkl`, which must be there if it normalized observations."""
        if self.saved_statistics is None and _normalizes_observations(
            self._config.get("normalize")
        ):
            raise FileNotFoundError(
                f"{self._folder / 'config.yml'} says that the agent was trained with VecNormalize, "
                f"but its vecnormalize.pkl is missing. Restore it, or pass its path as "
                "vec_normalize=."
            )
        return self.saved_statistics

    def context(self, trusted: bool) -> Context:
        """As in `rl_zoo3.enjoy`, the command line's `env_kwargs` replace the configuration's."""
        config, env_id = self._config, self._arguments.get("env")
        kwargs = self._arguments.get("env_kwargs") or config.get("env_kwargs") or {}
        frames = config.get("frame_stack") or 1
        if not (isinstance(kwargs, dict) and _is_plain(kwargs)):
            self._warn("env_kwargs", "is no mapping of plain values")
            kwargs = {}
        if not re.fullmatch(r"[1-9]\d{0,3}(\.0*)?", str(frames).strip()):
            self._warn("frame_stack", "is no number of frames")
            frames = 1
        return Context(
            env_id if isinstance(env_id, str) else None,
            kwargs,
            self._wrappers("env_wrapper"),
            self._wrappers("vec_env_wrapper"),
            int(float(frames)),
            trusted,
        )

    def _wrappers(self, key: str) -> tuple[NamedWrapper, ...]:
        """A name, a name with its arguments, or a list of either. This library's are left out."""
        entries, wrappers = self._config.get(key) or [], []
        for entry in entries if isinstance(entries, list | tuple) else [entries]:
            is_pair = isinstance(entry, dict) and len(entry) == 1
            path, arguments = next(iter(entry.items())) if is_pair else (entry, {})
            if not isinstance(path, str):
                self._warn(key, "has an entry that names no wrapper")
            elif not path.strip().startswith(_OURS):
                plain = isinstance(arguments, dict | None) and _is_plain(arguments)
                wrappers.append(NamedWrapper(path.strip(), (arguments or {}) if plain else None))
        return tuple(wrappers)

    def _warn(self, key: str, problem: str) -> None:
        warn(
            f"The {key} of the run in {self._folder} {problem}, so it is not used. Build the "
            "environment yourself, as it was in training."
        )


def _normalizes_observations(setting: Any) -> bool:
    """Zoo takes a truth value, a mapping, or the Python source of a mapping."""
    if isinstance(setting, dict):
        return bool(setting.get("norm_obs", True))
    if isinstance(setting, str):
        is_off = re.search(r"norm_obs\W+False|^\s*(false|none)\s*$", setting, re.I)
        return bool(setting) and not is_off
    return bool(setting)


def _is_plain(value: Any, depth: int = 0) -> bool:
    """The depth ends a structure that an alias makes contain itself."""
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return depth < 6 and all(_is_plain(part, depth + 1) for part in parts)
    return not isinstance(value, Unread)
