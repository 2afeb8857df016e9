"""Build an export with CMake, and call it from Python."""

import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from gym_newton_refine import Status

PATH = os.pathsep.join([os.environ.get("PATH", ""), str(Path(sys.executable).parent)])
TOOLS = {
    "gcc": ["gcc"],
    "clang": ["clang"],
    "aarch64": ["aarch64-linux-gnu-gcc", "qemu-aarch64"],
    "cortex-m7": ["arm-none-eabi-gcc", "qemu-system-arm"],
}


def missing_tools(target):
    return [tool for tool in ("cmake", *TOOLS[target]) if not shutil.which(tool, path=PATH)]


def run(*command, check=True, cwd=None, **variables):
    """Returns all that it printed."""
    result = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env={**os.environ, "PATH": PATH, **variables},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=600,
    )
    assert not (check and result.returncode), result.stdout
    return result.stdout


def build(folder, into, target="gcc", *options, flags=""):
    """Any warning fails the build."""
    crosses = len(TOOLS[target]) > 1
    choice = f"TOOLCHAIN_FILE=targets/{target}.cmake" if crosses else f"C_COMPILER={target}"
    run("cmake", "-S", folder, "-B", into, f"-DCMAKE_{choice}", *options, CFLAGS=flags)
    printed = run("cmake", "--build", into, "--parallel", 2)
    assert "warning" not in printed.lower(), printed
    return Path(into)


def self_check(built):
    return run("ctest", "--verbose", cwd=built, check=False)


class Exported:
    """The functions of a shared build, without their prefix."""

    def __init__(self, built, name, states, actions):
        self.library, self._name = ctypes.CDLL(str(built / f"lib{name}_refine.so")), name
        self._actions, doubles = actions, ctypes.c_double

        class Report(ctypes.Structure):
            _fields_ = (
                *((name, ctypes.c_int) for name in ("status", "iterations")),
                *((name, doubles) for name in ("step_size", "predicted_gain", "model_error")),
            )

        class Estimate(ctypes.Structure):
            _fields_ = (
                ("delay", ctypes.c_int),
                ("lag", doubles),
                ("gains", doubles * actions),
                ("disturbance", doubles * states),
                ("mismatch", ctypes.c_bool),
            )

        self.get_report.restype, self.get_estimate.restype = Report, Estimate
        self.status_name.restype = ctypes.c_char_p

    def __getattr__(self, name):
        return getattr(self.library, f"{self._name}_{name}")

    def step(self, observation, proposal=None, split=False):
        """Returns the action and the status."""
        action = np.empty(self._actions)
        if split:
            code = self.feedback(pointer(observation), action.ctypes)
        else:
            code = self.refine(pointer(observation), pointer(proposal), action.ctypes)
        return action, Status(self.status_name(code).decode())

    def set(self, what, values, *more):
        """Returns whether they were accepted."""
        setter = getattr(self, f"set_{what}")
        setter.restype = ctypes.c_bool
        return setter(pointer(values), *more)

    def predict(self, observation, deterministic=True):
        return self.step(observation)[0].astype(np.float32), None


def pointer(values):
    return None if values is None else np.ascontiguousarray(values, float).ctypes
