"""The exported quadrotor controller: its closed loop, self-check, size and instructions.

Needs CMake, Clang, the two cross-compilers and QEMU.

    python benchmarks/embedded.py
"""

import argparse
import re
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import QUADROTOR, costs, describe_machine, join, print_table
from exported import TOOLS, Exported, build, run, self_check
from footprint import CALL_GRAPH, deepest_stack, flash_and_ram

from gym_newton_refine import NewtonRefine, export, load_policy
from gym_newton_refine.evaluation.demo import AGENT, fly
from gym_newton_refine.exporting.literals import array
from gym_newton_refine.tasks.quadrotor import STARTS

DRONES = {"Ideal": {}, "Delay 1, lag 30 ms": {"delay": 1, "motor_lag": 0.03}}
DRONES["Delay 2, noise 0.003"] = {"delay": 2, "observation_noise": 0.003}
QEMU = "qemu-system-arm -machine mps2-an500 -display none -serial none -monitor none -semihosting"
# The least that links the whole controller, with no printf and no episode.
BARE = """#include "quadrotor_refine.h"
double y[QUADROTOR_OBSERVATIONS], a[QUADROTOR_ACTIONS];
void reset(void) { quadrotor_reset(); quadrotor_prepare(); quadrotor_feedback(y, a); }
"""
M7 = "arm-none-eabi-gcc -O2 -mcpu=cortex-m7 -mthumb -mfpu=fpv5-d16 -mfloat-abi=hard -nostartfiles"


class Recording:
    """Flies an export, and keeps each step as check/recorded.h has it."""

    def __init__(self, controller):
        self._controller, self.steps = controller, []

    def fly(self, env, start):
        self._controller.reset()
        self._restarts = True
        return fly(env, self, start)

    def predict(self, observation, deterministic):
        action = self._controller.predict(observation)[0]
        seen = observation.astype(float)
        self.steps.append(
            {"restarts": self._restarts, "observation": seen, "applied": 1.0 * action}
        )
        self._restarts = False
        return action, None


def link(folder, built, name, *sources):
    includes = [f"-I{folder / part}" for part in ("include", "check")]
    script, library = folder / "targets" / "an500.ld", built / "libquadrotor_refine.a"
    run(*M7.split(), *includes, f"-T{script}", *sources, library, "-lm", "-o", built / name)
    return built / name


def instructions(folder, built, steps):
    """For each step of these flights, which take the place of the export's own episode."""
    (folder / "check" / "episode.h").write_text(array("Recorded", "EPISODE", steps))
    sources = [Path(__file__).with_name("cortex_m7.c"), folder / "targets" / "an500.c"]
    program = link(folder, built, "count", "--specs=rdimon.specs", *sources)
    million, *counts = map(
        int, run(*QEMU.split(), "-icount", "shift=0", "-kernel", program).split()
    )
    assert abs(million - 1e6) < 1e3, million
    return np.array(counts)


def main(scratch, targets, **settings):
    print(f"With {settings}")
    policy = load_policy(AGENT)
    folder = export(QUADROTOR, policy, scratch / "quadrotor", **settings)
    rows = []
    for target in targets:
        options = ["-DBUILD_SHARED_LIBS=ON"] * (target == "gcc")
        built = build(
            folder, scratch / target, target, *options, flags=CALL_GRAPH * ("m7" in target)
        )
        rows.append([target, re.search(r"(Passed|FAILED).*", self_check(built))[0]])
    print_table(["Target", "Self-check"], rows)

    (scratch / "bare.c").write_text(BARE)
    flash, ram = flash_and_ram(link(folder, built, "bare", scratch / "bare.c"))
    stack = deepest_stack(built)
    sizes = [f"{size / 1e3:.0f}" for size in (flash, ram, stack, ram + stack)]
    print_table(["Flash (kB)", "Static RAM (kB)", "Deepest stack (kB)", "RAM in all (kB)"], [sizes])

    controller, rows = Exported(scratch / "gcc", "quadrotor", 12, 4), []
    for name, faults in DRONES.items():
        env, recording = gym.make(QUADROTOR, **faults), Recording(controller)
        ours = costs([recording.fly(env, start) for start in STARTS])
        wrapped = NewtonRefine(env, policy, **settings)
        python = costs([fly(wrapped, policy, start) for start in STARTS])
        counts = instructions(folder, built, recording.steps) / 1e6
        first = np.array([step["restarts"] for step in recording.steps])
        figures = (counts.mean(), counts[first].max(), counts[~first].max())
        flown = join(python, 4), join(ours, 4), f"{np.mean(ours):.3f}"
        rows.append([name, *flown, *(f"{n:.2f}" for n in figures)])
    header = ["Drone", "Costs in Python", "Costs of the export", "Their mean"]
    counted = ["Mean instructions (millions)", "Worst first step", "Worst later step"]
    print_table([*header, *counted], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work-limits", type=int, nargs="+", default=[0, 3], help="0 is none")
    parser.add_argument("--quick", action="store_true", help="leave out Clang and 64-bit Arm")
    args = parser.parse_args()
    describe_machine()
    for limit in args.work_limits:
        with tempfile.TemporaryDirectory() as folder:
            targets = ("gcc", "cortex-m7") if args.quick else TOOLS
            main(Path(folder), targets, work_limit=limit or None)
