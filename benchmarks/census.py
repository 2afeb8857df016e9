"""Does the refinement do harm under the effects of real sensors and actuators?

python benchmarks/census.py rl-trained-agents [--only census|new|sensors|gravity] [--cells]

A cell is one machine under one effect or pair, flown alone and refined on seeds 0 to 9.
"""

import argparse
import functools
import warnings

import numpy as np
from common import describe_machine, print_table

from gym_newton_refine import Refiner
from plants import machines
from plants.effects import Effects, compare, paired_effects, single_effects

NOTABLE = 0.05
HEADER = ["Machine", "Effect", "Alone", "Refined", "Change", "Crashes", "Chatter", "Warned"]
SUMMARY = "Cells,Number,Better,Worse,Silently,Worst,Crashing more,Chatter alone,Chatter refined"


def cells_of(named, effects_of, sensors=False):
    for name, machine in named.items():
        task = machine.task.replace(sensors=machine.sensors) if sensors else machine.task
        refiner = Refiner(task, machine.agent, adapt=True)
        for label, effects in effects_of(machine).items():
            yield name, label.replace("_", " "), compare(machine, effects, refiner)


def row(name, label, cell):
    alone, refined, change = cell
    sides = [
        f"{alone.crashed:.0%} → {refined.crashed:.0%}",
        f"{alone.chatter:.2f} → {refined.chatter:.2f}",
    ]
    returns = f"{alone.total:.1f}", f"{refined.total:.1f}", f"{change:+.0%}"
    return [name, label, *returns, *sides, "yes" if refined.warned else "no"]


def summary(title, cells):
    """A cell crashes more if it has two more crashes in ten. The chatter is the median."""
    cells = [cell for *_, cell in cells]
    worse = [cell for cell in cells if cell.change < -NOTABLE]
    chatter = np.median([[cell.alone.chatter, cell.refined.chatter] for cell in cells], axis=0)
    return [
        *(title, len(cells), sum(cell.change > NOTABLE for cell in cells), len(worse)),
        sum(not cell.refined.warned for cell in worse),
        f"{min(cell.change for cell in cells):+.0%}",
        sum(cell.refined.crashed > cell.alone.crashed + 0.15 for cell in cells),
        *(f"{side:.2f}" for side in chatter),
    ]


def report(groups, options):
    groups = {title: list(cells) for title, cells in groups.items()}
    print_table(SUMMARY.split(","), [summary(*group) for group in groups.items()])
    cells = [each for group in groups.values() for each in group]
    shown = cells if options.cells else [each for each in cells if each[2].change < -NOTABLE]
    print_table(HEADER, [row(*each) for each in shown])


@functools.cache
def known(zoo):
    made = {"Quadrotor": machines.quadrotor(), "Pendulum": machines.pendulum(zoo)}
    return made | {"Cart-pole": machines.cartpole(), "Servo": machines.servo()}


def census(options):
    report({"The four machines": cells_of(known(options.zoo), single_effects)}, options)


def new(options):
    """What was written after the method was frozen."""
    made = {"Ball and beam": machines.ball_and_beam(), "Arm": machines.two_link_arm()}
    pairs = cells_of(known(options.zoo) | made, paired_effects)
    report(
        {"Two new machines": cells_of(made, single_effects), "Pairs, on all six": pairs}, options
    )


def sensors(options):
    """The refinement only gets the encoders. The agent also has their differences."""
    effects = {
        "encoder 0.0015": Effects(encoder=0.0015),
        "encoder 0.012": Effects(encoder=0.012),
        "encoder 0.0015, delay 2": Effects(encoder=0.0015, action_delay=2),
    }
    cells = cells_of(known(options.zoo), lambda _: effects, sensors=True)
    print_table(HEADER, [row(*each) for each in cells])


def gravity(options):
    machine = machines.pendulum(options.zoo, gravity=1.3)
    cell = compare(machine, Effects(), Refiner(machine.task, machine.agent, adapt=True), range(100))
    print_table(HEADER, [row("Pendulum, 100 seeds", "30% too much gravity in the model", cell)])


def main():
    tables = {table.__name__: table for table in (census, new, sensors, gravity)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zoo")
    parser.add_argument("--only", choices=tables)
    parser.add_argument("--cells", action="store_true", help="print all, and not just the worse")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    describe_machine()
    for name, table in tables.items():
        if options.only in (None, name):
            table(options)


if __name__ == "__main__":
    main()
