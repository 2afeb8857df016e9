"""The paper's Tables I and II and Figure 1, beside the published values. Needs acados.

The published violations match a division by the number of violating steps, so both are printed.

python benchmarks/paper.py --checkpoint ppo_model_quadrotor_3D_track.pt
"""

import numpy as np
from common import (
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
from matplotlib.figure import Figure

from gym_newton_refine import NewtonRefine
from gym_newton_refine.tasks import quadrotor

ACADOS = {"engine": "acados", "constraints": "hard"}
CONTROLLERS = {
    "Converged SQP": {"optimized_stages": 40, "linearizations": 50},
    "RTI": {**ACADOS, "start": "previous", "optimized_stages": 40},
    "Riccati-RTI": {**ACADOS, "start": "previous"},
    "Riccati-RL": ACADOS,
    "Policy alone": None,
    "Default": {},
    "Default, previous plan": {"start": "previous"},
    "Strict single step": {"max_iterations": 1, "shared_step": True},
}
# Table I's cost and violation; Table II's initialization, runtime and feedback (mean, max, in ms).
PUBLISHED = {
    "RTI": ([0.086, 0.073, 0.145], [0, 0, 0], None, (1.86, 4.55), (1.00, 3.58)),
    "Riccati-RTI": ([0.095, 0.083, 0.179], [0.027, 0.012, 0.033], None, (1.00, 1.66), (0.17, 0.47)),
    "Riccati-RL": (
        [0.101, 0.087, 0.177],
        [0.022, 0.016, 0.022],
        (11.56, 15.09),
        (1.11, 2.27),
        (0.19, 0.31),
    ),
    "Policy alone": ([0.181, 0.177, 0.229], [0.155, 0.144, 0.159], None, (0.16, 0.46), None),
}


def cost_row(name, flights):
    per_violating_step = [
        f.violations.sum() / max(np.count_nonzero(f.violations), 1) for f in flights
    ]
    cost, violation = (
        (join(values) for values in PUBLISHED[name][:2]) if name in PUBLISHED else ("", "")
    )
    return [
        name,
        join(costs(flights)),
        cost,
        join(violations(flights), 5),
        join(per_violating_step),
        violation,
    ]


def time_row(name, flights):
    if CONTROLLERS[name] is None:
        phases = [None, None, None, microseconds(flights, "predict")]
    else:
        rollout, preparation, newton, search = (
            microseconds(flights, phase)
            for phase in ("rollout", "linearization", "newton", "line_search")
        )
        phases = [rollout, preparation, newton + search, preparation + newton + search]
    ours = [
        "" if times is None else join([times.mean() / 1e3, times.max() / 1e3]) for times in phases
    ]
    theirs = ["" if pair is None else join(pair, 2) for pair in PUBLISHED.get(name, [None] * 5)[2:]]
    return [name, ours[0], theirs[0], ours[1], ours[2], theirs[2], ours[3], theirs[1]]


def plot_flights(flights, path):
    """The paper's Figure 1: a column for each controller, with paths above and velocities below."""
    reference = quadrotor.figure_eight()
    times = quadrotor.DT * np.arange(quadrotor.PERIOD + 1)
    figure = Figure(figsize=(max(9, 3.2 * len(flights)), 7), layout="constrained")
    grid = figure.subplots(4, len(flights), sharey="row", squeeze=False)
    for column, (name, runs) in zip(grid.T, flights.items(), strict=True):
        column[0].set_title(name)
        for axes, i, label in zip(column[:2], (0, 2), ("x (m)", "y (m)"), strict=True):
            axes.plot(reference[:, i], reference[:, 4], "k--", linewidth=1, label="reference")
            for run in runs:
                across, up = run.states[:, [i, 4]].T
                axes.plot(across, up, "-o", markevery=[0], markersize=4, linewidth=1.2)
            axes.set_xlabel(label)
        for axes, i in zip(column[2:], (1, 5), strict=True):
            axes.plot(times[:-1], reference[:, i], "k--", linewidth=1, label="reference")
            axes.hlines([-1, 1], 0, times[-1], "tab:red", ":", label="bounds")
            for run in runs:
                axes.plot(times[: len(run.states)], run.states[:, i], linewidth=1.2)
            axes.set_xlabel("time (s)")
    for axes, label in zip(grid[:, 0], ("z (m)", "z (m)", "vx (m/s)", "vz (m/s)"), strict=True):
        axes.set_ylabel(label)
    figure.legend(
        *grid[2, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.savefig(path, dpi=100)


def main():
    parser = quadrotor_parser(__doc__)
    parser.add_argument("--plot", default="figure1.png")
    args = parser.parse_args()
    describe_machine()
    env, policy = plant_and_policy(args)
    envs = {
        name: env if s is None else NewtonRefine(env, policy, **s)
        for name, s in CONTROLLERS.items()
    }
    flights = {name: fly_starts(controlled, policy) for name, controlled in envs.items()}

    print("Table I: the three starts\n")
    header = [
        "Controller",
        "Tracking cost",
        "Published",
        "Violation per step",
        "Per violating step",
        "Published",
    ]
    print_table(header, [cost_row(name, runs) for name, runs in flights.items()])
    print("Table II: mean / maximum, in ms\n")
    header = [
        "Controller",
        "Initialization",
        "Published",
        "Preparation",
        "Feedback",
        "Published",
        "Runtime",
        "Published",
    ]
    print_table(header, [time_row(name, runs) for name, runs in flights.items()])
    plot_flights({name: flights[name] for name in (*PUBLISHED, "Default")}, args.plot)


if __name__ == "__main__":
    main()
