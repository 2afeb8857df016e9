"""Work out what a path holds: an SB3 archive, an RL Zoo run, TorchScript or a checkpoint."""

import contextlib
import zipfile
import zlib
from pathlib import Path
from typing import Any

import torch

from gym_newton_refine.policies.modules import from_module
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.safe_control_gym import read_checkpoint
from gym_newton_refine.policies.sb3_archive import read_archive


def find_checkpoint(path: Path) -> Path:
    """Resolve a missing `.zip` suffix, or a run folder, to a file."""
    path = path.expanduser()
    for candidate in (path, Path(f"{path}.zip")):
        if candidate.is_file():
            return candidate
    if not path.is_dir():
        raise FileNotFoundError(f"There is no checkpoint at {path}, or at {path}.zip.")
    archives = sorted(path.glob("*.zip"))
    # RL Zoo names the final model after the environment, like the folder of its settings.
    final = [archive for archive in archives if archive.with_suffix("").is_dir()] or archives
    if len(final) != 1:
        raise ValueError(
            f"{path} should be an RL Zoo run folder with one final model, but its .zip files are "
            f"{[archive.name for archive in archives]}. Give the path of the checkpoint itself."
        )
    return final[0]


def read_file(path: Path, allow_pickle: bool, activation: str | None, action_space: Any) -> Policy:
    """Read a checkpoint by its content. Torch's own files are zip archives too."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        names = []
    if "data" in names and _is_from_sbx(path):
        raise ValueError(
            f"{path} was saved by SBX, whose weights only it can read. Load it with its algorithm, "
            "as in sbx.SAC.load(path), and pass that model. It will run on the slow path."
        )
    if "policy.pth" in names:
        return read_archive(path, allow_pickle)
    files = {name.rpartition("/")[2] for name in names}
    if "constants.pkl" in files:
        return _read_torchscript(path, allow_pickle)
    if names and "data.pkl" not in files:
        raise ValueError(
            f"{path} is a zip archive, but not a Stable-Baselines3 model: it has no policy.pth. "
            "Give the file that model.save() wrote."
        )
    return read_checkpoint(path, activation, action_space)


def _read_torchscript(path: Path, allow_pickle: bool) -> Policy:
    if not allow_pickle:
        raise ValueError(
            f"{path} is a TorchScript program, so to read it is to run its code. If you trust the "
            "file, pass load_policy(path, allow_pickle=True), or --allow-pickle on the command "
            "line."
        )
    return from_module(torch.jit.load(path, "cpu"))  # type: ignore[no-untyped-call]


def _is_from_sbx(path: Path) -> bool:
    with contextlib.suppress(zipfile.BadZipFile, zlib.error), zipfile.ZipFile(path) as archive:
        return b'"__module__": "sbx.' in archive.read("data")
    return False
