"""Fit wrong constants from noisy logs of a simulation, and the drone from real flights.

python benchmarks/identification.py [--flights FOLDER]
"""

import argparse
import time

import numpy as np
from common import describe_machine, print_table

from gym_newton_refine import identify
from plants import logged, nanobench


def simulated():
    rows = []
    for plant in logged.PLANTS:
        worst, seconds, timings, covered = [], [], [], []
        for seed in range(1000, 1005):
            task, truth, logs = plant(seed)
            start = time.perf_counter()
            found = identify(task, *logs, truth)
            seconds.append(time.perf_counter() - start)
            errors = {name: abs(found.parameters[name] - truth[name]) for name in truth}
            worst.append(max(errors[name] / truth[name] for name in truth))
            covered += [errors[name] < 2 * found.uncertainty[name] for name in truth]
            timings.append(found.delay == logged.DELAY)
        shares = f"{sum(covered)} of {len(covered)}", f"{sum(timings)} of {len(timings)}"
        rows.append([plant.__name__, f"{max(worst):.1%}", *shares, f"{np.max(seconds):.1f}"])
    header = ["Plant", "Worst error", "Within two standard errors", "Right delay", "Most seconds"]
    print_table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flights", help="a folder with NanoBench's three flights")
    folder = parser.parse_args().flights
    describe_machine()
    simulated()
    if folder:
        states, actions = nanobench.logs(folder)
        print(found := identify(nanobench.task(), states, actions, nanobench.FITTED))
        columns = [nanobench.by_group(errors[-1]) for errors in found.errors.values()]
        table = np.char.mod("%.3f", [*columns, nanobench.coasting(states[-1])]).T
        rows = [[name, *cells] for name, cells in zip(nanobench.GROUPS, table, strict=True)]
        print_table(["Error at 0.2 s", "Nominal", "Fitted", "No model", "Coasting"], rows)


if __name__ == "__main__":
    main()
