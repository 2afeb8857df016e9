"""Costs that are no sums of squares, obstacle fields and control rates, with default settings.

python benchmarks/costs.py [costs] [obstacles] [rates]
"""

import sys

import numpy as np
from common import describe_machine, print_table

from plants import costs, obstacles, rates

FIELDS = range(200)  # the method was developed on the seeds from 1,000 on
ROUNDS = 9


def compare_costs():
    def row(make):
        plant = make()
        best, (cost, _, seconds, _) = plant.ipopt(), plant.refined()
        figures = [f"{value:.4g}" for value in (plant.alone(), cost, best)]
        above = f"{(cost - best) / abs(best):+.1%}"
        return [make.__name__, *figures, above, f"{1e6 * np.median(seconds):.0f}"]

    header = ["Agent alone", "Refined", "IPOPT", "Above IPOPT", "Step (µs)"]
    print_table(["Developed on", *header], map(row, costs.DEVELOPMENT))
    print_table(["Written afterwards", *header], map(row, costs.HELD_OUT))


def cross_fields():
    def row(kind):
        vehicle = obstacles.Vehicle(kind)
        (ours, seconds), theirs = vehicle.refined(FIELDS), vehicle.ipopt(FIELDS)
        arrived, solvable = ours[:, 2] > 0, theirs[:, 2] > 0
        return [
            kind,
            *(f"{max(ours[:, i].max(), 0):.2%}" for i in range(2)),
            f"{arrived.sum()} / {solvable.sum()}",
            f"{arrived[solvable].mean():.1%}",
            " / ".join(f"{1e6 * each:.0f}" for each in np.percentile(seconds, [50, 99])),
        ]

    header = ["Vehicle", "Deepest entry, standing", "Moving", "Arrivals, ours / IPOPT's"]
    print_table(
        [*header, "Of IPOPT's fields", "Step, median / p99 (µs)"], map(row, ["point mass", "car"])
    )


def change_rate():
    hertz = [10, 100, 1000]
    runs = [[rates.refined(rate) for rate in hertz] for _ in range(ROUNDS)]
    seconds = np.array([[np.median(each) for _, each in run] for run in runs])
    ratios = np.median(seconds / seconds[:, :1], axis=0)
    rows = [
        [rate, f"{rates.alone(rate):.3f}", f"{cost:.3f}", f"{ratio:.2f}"]
        for rate, (cost, _), ratio in zip(hertz, runs[0], ratios, strict=True)
    ]
    print_table(["Rate (Hz)", "Agent alone", "Refined", "Step, of that at 10 Hz"], rows)


if __name__ == "__main__":
    parts = {"costs": compare_costs, "obstacles": cross_fields, "rates": change_rate}
    describe_machine()
    for name in sys.argv[1:] or parts:
        parts[name]()
