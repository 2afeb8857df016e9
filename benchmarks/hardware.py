"""The shipped agent on drones that differ from the model, and the cost of finding that out.

python benchmarks/hardware.py
"""

import argparse
import warnings

import numpy as np
from common import describe_machine, microseconds, print_table

from gym_newton_refine import NewtonRefine, load_policy
from gym_newton_refine.evaluation.demo import AGENT, fly
from plants import development, faults, held_out
from plants.faults import ACTUATORS, Failing, drone, fly_seeds

NOISES = (0, 0.01)
agent = load_policy(AGENT)


def cell(make_env, describe):
    """A figure without noise, and with it."""
    return " / ".join(describe(*fly_seeds(make_env(noise), agent)) for noise in NOISES)


def returns(returned, _, crashes, __):
    return f"{returned.mean():.0f}" + (f" ({crashes.sum():.0f})" if crashes.any() else "")


def row(name, make_env):
    def refined(adapt):
        return lambda noise: NewtonRefine(
            make_env(noise), agent, adapt=adapt, ignore_wrappers=[Failing]
        )

    cells = [cell(make, returns) for make in (make_env, refined(False), refined(True))]
    return [
        name,
        *cells,
        cell(refined(True), lambda _, violations, *__: f"{violations.mean():.4f}"),
    ]


def actuators():
    rows = [
        row(name, lambda noise, fault=fault: drone(observation_noise=noise, **fault))
        for name, fault in {"None": {}, **ACTUATORS, "Wind 3 m/s": {"wind": (3, 0, 0)}}.items()
    ]
    for name in ("Delay 3", "Delay 1, lag 50 ms, weak rotor"):
        fault = ACTUATORS[name]
        rows.append(
            row(
                f"{name}, from step 100",
                lambda noise, fault=fault: Failing(drone(observation_noise=noise), 100, **fault),
            )
        )
    try:
        from plants.rotorpy_drone import rotorpy_drone
    except ImportError:
        print("rotorpy is not installed, so its row is left out.\n")
    else:
        rows.append(
            row("rotorpy's Crazyflie", lambda noise: rotorpy_drone(observation_noise=noise))
        )
    print("Mean return of ten seeds (crashes), without noise / with noise 0.01\n")
    print_table(["Fault", "Agent alone", "`adapt=False`", "Refined", "Its violation"], rows)


def mixtures():
    rows = []
    for noise in NOISES:
        alone, refined = faults.fly_mixtures(agent, noise)
        worse = (refined[2] > alone[2]).sum(), (refined[0] < 0.98 * alone[0]).sum()
        rows.append([noise, returns(*alone), returns(*refined), *worse])
    print_table(["Noise", "Agent alone", "Refined", "Crashed only refined", "Over 2% worse"], rows)


def wrong_models():
    alone = [fly_seeds(drone(observation_noise=noise), agent)[0].mean() for noise in NOISES]
    rows = []
    for name, slip in faults.WRONG_MODELS.items():
        task = faults.wrong_model(**slip)
        flights = [
            fly_seeds(NewtonRefine(drone(observation_noise=noise), agent, task), agent)
            for noise in NOISES
        ]
        shares = (
            f"{f[0].mean() / a:.0%}" + (f" ({f[2].sum():.0f})" if f[2].any() else "")
            for f, a in zip(flights, alone, strict=True)
        )
        rows.append([name, " / ".join(shares), " / ".join(str((f[3] > 0).sum()) for f in flights)])
    print_table(
        ["Wrong in the model", "Return, of the agent's", "Flights of ten with `model_mismatch`"],
        rows,
    )


def loads():
    rows = []
    for make in development.PLANTS + held_out.PLANTS:
        plant = make().without_rate_limit()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            offsets = [
                [faults.steady_offset(plant, load, adapt) for adapt in (True, False)]
                for load in (0.1, -0.1)
            ]
        shares = (f"{a / b:.1%}" if np.isfinite(a) else "runs away" for a, b in offsets)
        rows.append([make.__name__.replace("_", " "), *shares])
    print_table(["Steady offset, of that with `adapt=False`", "Load +10%", "Load −10%"], rows)


def speed():
    """Flights take turns. A step's time is its least over the rounds, which drops interruptions."""
    cases = {
        "Ideal": {},
        "Noise 0.01": {"observation_noise": 0.01},
        **{name: ACTUATORS[name] for name in ("Delay 2", "Delay 1, lag 50 ms, weak rotor")},
        "That, with noise": {
            **ACTUATORS["Delay 1, lag 50 ms, weak rotor"],
            "observation_noise": 0.01,
        },
    }
    rows = []
    for name, fault in cases.items():
        noise = fault.get("observation_noise", 0)
        envs = (
            NewtonRefine(drone(observation_noise=noise), agent, adapt=False),
            NewtonRefine(drone(**fault), agent),
        )
        rounds = [
            [microseconds([fly(env, agent, seed=seed) for seed in range(5)]) for env in envs]
            for _ in range(7)
        ]
        fixed, adapting = np.min(rounds, axis=0)
        ratios = (
            f"{average(adapting):.0f} ({average(adapting) / average(fixed):.2f})"
            for average in (np.median, np.mean)
        )
        rows.append([name, *ratios, f"{adapting.max():.0f}"])
    print("Microseconds (ratio to `adapt=False` on a sound drone with the same noise)\n")
    print_table(["Drone", "Median step (µs)", "Mean step (µs)", "Worst step (µs)"], rows)


def main():
    tables = {table.__name__: table for table in (actuators, mixtures, wrong_models, loads, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables)
    only = parser.parse_args().only
    describe_machine()
    for name, table in tables.items():
        if only in (None, name):
            table()


if __name__ == "__main__":
    main()
