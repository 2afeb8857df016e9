"""Plants from six fields, each under four policies, beside MPC that IPOPT solves to convergence.

python benchmarks/limits.py
"""

import warnings

import numpy as np
from common import describe_machine, join, print_table

from plants import development, held_out
from plants.plant import POLICIES

STARTS = 10  # for each plant and policy, drawn widely, so that many are infeasible


def compare(name, plant):
    """A row of the table. The worst step is the least of three runs, which drops interruptions."""
    best, _ = plant.fly(plant.ipopt())
    costs, excesses, iterations, seconds = [], [], [], []
    for kind in POLICIES:
        refiner = plant.refiner(kind)
        runs = [plant.fly_refined(refiner) for _ in range(3)]
        costs.append(runs[0][0] / best)
        excesses.append(runs[0][1].max())
        iterations.extend(runs[0][2])
        seconds.extend(np.min([run[3] for run in runs], axis=0))
    return [
        name,
        join(costs),
        f"{max(*excesses, 0):.2%}",
        f"{np.median(iterations):.0f} / {np.mean(iterations):.1f} / {max(iterations):.0f}",
        f"{1e6 * np.median(seconds):.0f} / {1e6 * max(seconds):.0f}",
    ]


def count_statuses(plant):
    """Of the steps that broke a limit by over 1%, how many said so, failed, or did neither."""
    random, counts = np.random.default_rng(0), np.zeros(3, int)
    reach = abs(plant.start - plant.goal_state) + 0.1
    starts = plant.start + reach * random.uniform(-0.3, 1.3, (STARTS, len(reach)))
    for kind in POLICIES:
        refiner = plant.refiner(kind)
        for start in starts:
            _, excess, _, _, told, failed = plant.fly_refined(refiner, start)
            broke = excess > 0.01
            counts += [(broke & each).sum() for each in (told, failed & ~told, ~failed)]
    return counts


def main():
    describe_machine()
    print(f"Costs: {' / '.join(POLICIES)}.")
    print("Iterations: median / mean / most. Step: median / worst.\n")
    counts = np.zeros(3, int)
    for title, module in (("Developed on", development), ("Written afterwards", held_out)):
        built = {make.__name__.replace("_", " "): make() for make in module.PLANTS}
        header = [title, "Cost, of IPOPT's", "Worst excess", "Iterations", "Step (µs)"]
        print_table(header, [compare(*each) for each in built.items()])
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # some of these starts overflow the model
            counts += sum(map(count_statuses, built.values()))
    print("Steps from wide starts that broke a limit by over 1%\n")
    print_table(["Status `limit_broken`", "Another failure", "Neither"], [counts])


if __name__ == "__main__":
    main()
