"""The paper's Section IV: constraint forms, the two-phase form, and prepare / feedback.

python benchmarks/extensions.py
"""

import time

import gymnasium as gym
import numpy as np
from common import (
    QUADROTOR,
    costs,
    describe_machine,
    fly_starts,
    join,
    microseconds,
    plant_and_policy,
    print_table,
    quadrotor_parser,
    violations,
)

from gym_newton_refine import NewtonRefine, Refiner, find_task
from gym_newton_refine.evaluation.demo import AGENT
from gym_newton_refine.tasks import quadrotor

VARIANTS = [
    {},
    {"constraints": "hard"},
    {"constraints": "barrier"},
    {"hessian": "exact"},
    *({"optimized_stages": stages} for stages in (1, 2, 5, 10, 20, 40)),
]


def compare_settings(env, policy):
    wrappers = [NewtonRefine(env, policy, **settings) for settings in VARIANTS]
    rounds = [[fly_starts(wrapper, policy) for wrapper in wrappers] for _ in range(3)]
    times = np.median(
        [[np.median(microseconds(flights)) for flights in each] for each in rounds], axis=0
    )
    rows = []
    for settings, flights, taken in zip(VARIANTS, rounds[0], times, strict=True):
        name = (
            ", ".join(f"`{key}={value!r}`" for key, value in settings.items()) or "Default (M = 0)"
        )
        iterations = [
            np.mean([report["iterations"] for report in flight.reports]) for flight in flights
        ]
        rows.append(
            [
                name,
                join(costs(flights)),
                join(violations(flights), 5),
                join(iterations, 2),
                f"{taken / times[0]:.1f}",
            ]
        )
    print_table(
        ["Setting", "Tracking cost", "Violation", "Iterations", "Time, of the default's"], rows
    )


def fly_loop(env, refiner, start, split):
    observation, _ = env.reset(seed=0, options={"state": start})
    refiner.reset()
    records = []
    for _ in range(250):
        if split:
            refiner.prepare()
        before = time.perf_counter()
        result = refiner.feedback(observation) if split else refiner.refine(observation)
        delay = time.perf_counter() - before
        observation, *_, info = env.step(result.action)
        records.append((info["tracking_cost"], info["violation"], delay))
    return np.array(records)


def compare_split():
    """With the shipped agent, as a `Refiner` sees no wrapper that rescales another's actions."""
    env = gym.make(QUADROTOR)
    refiner = Refiner(find_task(env), AGENT)
    runs = np.array(
        [
            [
                [fly_loop(env, refiner, start, split) for split in (False, True)]
                for start in quadrotor.STARTS
            ]
            for _ in range(3)
        ]
    )
    delays = np.median(runs[..., 2], axis=(0, 1, 3))
    rows = [
        [
            name,
            join(runs[0, :, i, :, 0].mean(axis=1), 4),
            join(runs[0, :, i, :, 1].mean(axis=1), 5),
            f"{1e6 * delays[i]:.1f}",
            f"{delays[i] / delays[0]:.0%}",
        ]
        for i, name in enumerate(("`refine`", "`prepare`, then `feedback`"))
    ]
    print_table(["Loop", "Tracking cost", "Violation", "Delay (µs)", "Of a whole step"], rows)


if __name__ == "__main__":
    plant = plant_and_policy(quadrotor_parser(__doc__).parse_args())
    describe_machine()
    compare_settings(*plant)
    compare_split()
