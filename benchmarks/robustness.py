"""Twenty random starts with noise, a heavier plant or a useless policy.

python benchmarks/robustness.py --checkpoint ppo_model_quadrotor_3D_track.pt
"""

import gymnasium as gym
import numpy as np
import torch
from common import QUADROTOR, costs, plant_and_policy, print_table, quadrotor_parser, violations

from gym_newton_refine import NewtonRefine, load_policy
from gym_newton_refine.evaluation.demo import fly
from gym_newton_refine.tasks import quadrotor


def hover_policy():
    layer = torch.nn.Linear(24, 4)
    torch.nn.init.zeros_(layer.weight)
    low, high = quadrotor.THRUST_LOW, quadrotor.THRUST_HIGH
    torch.nn.init.constant_(layer.bias, (2 * quadrotor.HOVER - high - low) / (high - low))
    return load_policy(layer)


def main():
    parser = quadrotor_parser(__doc__)
    args = parser.parse_args()
    if args.plant == "safe-control-gym":
        parser.error("this benchmark changes the built-in plant; choose pybullet or ode")
    cases = {
        "Nominal": plant_and_policy(args),
        "Observation noise 0.01": plant_and_policy(args, observation_noise=0.01),
        "Plant 20% heavier": plant_and_policy(args, mass=1.2 * quadrotor.MASS),
        "A policy that only hovers": (gym.make(QUADROTOR, physics=args.plant), hover_policy()),
    }
    rows = []
    for name, (env, policy) in cases.items():
        rows.append([name])
        for controlled in (
            env,
            NewtonRefine(env, policy),
            NewtonRefine(env, policy, start="previous"),
        ):
            flights = [fly(controlled, policy, seed=seed) for seed in range(20)]
            completed = sum(len(flight.costs) == 250 for flight in flights)
            rows[-1].append(
                f"{completed}, {np.mean(costs(flights)):.3f}, {np.mean(violations(flights)):.5f}"
            )
    print("Flights completed of 20, tracking cost, violation\n")
    print_table(["Case", "Policy alone", "Refined", "Previous plan, no policy"], rows)


if __name__ == "__main__":
    main()
