"""Every PPO and SAC checkpoint that safe-control-gym ships, in its own example's configuration.

Needs a checkout of safe-control-gym that imports.

    python benchmarks/shipped_checkpoints.py
"""

import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import print_table

from gym_newton_refine import NewtonRefine, SafeControlGymEnv, find_task, load_policy


def checkpoints():
    """Yields each checkpoint's name and path, and a function that makes its environment."""
    import safe_control_gym
    import yaml
    from safe_control_gym.utils.registration import get_config, make

    examples = Path(safe_control_gym.__file__).parents[1] / "examples"
    for path in sorted(examples.glob("**/*.pt")):
        if not (
            match := re.fullmatch(r"(ppo|sac)_model_(cartpole|quadrotor_\dD)(_\w+)?", path.stem)
        ):
            continue
        algorithm, system, goal = match.groups("")
        example, kind = path.relative_to(examples).parts[0], system.partition("_")[0]
        file = f"{system}/{system}{goal}.yaml" if goal else f"{system}_config.yaml"
        overrides = yaml.safe_load((examples / example / "config_overrides" / file).read_text())
        config = {
            **get_config(kind),
            **overrides["task_config"],
            "output_dir": tempfile.gettempdir(),
        }
        yield (
            f"{example}/{algorithm} {system}{goal}",
            path,
            lambda kind=kind, config=config: make(kind, **config),
        )


def score(env, policy):
    """The means of 20 episodes' summed cost and violation, and how many ended out of bounds."""
    totals = np.zeros(3)
    for seed in range(20):
        (observation, _), done = env.reset(seed=seed), False
        while not done:
            observation, _, terminated, truncated, info = env.step(policy.predict(observation)[0])
            totals += info["tracking_cost"] / 20, info["violation"] / 20, info["out_of_bounds"]
            done = terminated or truncated
    return totals


def main():
    warnings.filterwarnings("ignore", ".*precision lowered")
    rows = []
    for name, path, make_env in checkpoints():
        with SafeControlGymEnv(make_env()) as env:
            policy = load_policy(path, action_space=env.action_space)
            converged = NewtonRefine(
                env, policy, optimized_stages=find_task(env).horizon, linearizations=10
            )
            scores = [score(e, policy) for e in (env, NewtonRefine(env, policy), converged)]
        rows.append(
            [
                name,
                *(
                    "{:.3g} → {:.3g} ({:.3g})".format(*column)
                    for column in zip(*scores, strict=True)
                ),
            ]
        )
    print("Alone → refined (ten converged QPs a step)\n")
    print_table(["Checkpoint", "Cost", "Violation", "Out of bounds, of 20"], rows)


if __name__ == "__main__":
    main()
