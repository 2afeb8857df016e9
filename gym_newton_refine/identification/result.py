"""The result of `identify`: a task, a table and a plot."""

import os
import textwrap
from dataclasses import dataclass

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._stored import Stored
from gym_newton_refine.task import Task

BETTER = 0.9  # an error must fall to this share to count as less
DETERMINED = 0.25  # the largest standard error of a parameter that is, as a share of its value
_MODELS = ("nominal", "fitted", "no model")


@dataclass(frozen=True, eq=False)
class Identification(Stored):
    """What logs say of a task. Print it for a table.

    Attributes:
        task: With the fitted parameters, and with any delay and lag as its settings.
        parameters: The fitted values, by name.
        nominal: Those that the task had.
        uncertainty: The standard error of each, and of the `lag`. It is infinite where the logs
            cannot tell. It does not cover a model of the wrong form.
        delay: In steps.
        lag: In steps.
        states: The names of those that the logs show.
        errors: For the "nominal" model, the "fitted" one and "no model", the root mean square error
            on the held-out data. It has a column for each state, and row k is for k steps ahead.
        held_out: Which data that was.
    """

    task: Task
    parameters: dict[str, float]
    nominal: dict[str, float]
    uncertainty: dict[str, float]
    delay: int
    lag: float
    states: tuple[str, ...]
    errors: dict[str, Array]
    held_out: str

    @property
    def helps(self) -> bool:
        """Whether the fit predicts better than the nominal task: some state clearly, and all of
        them in the geometric mean."""
        ratios = self._ratios("nominal")
        return bool(ratios.min() < BETTER and np.log(ratios).mean() < 0)

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters whose standard error is over a quarter of their size."""
        sizes = {name: max(abs(v), abs(self.nominal[name])) for name, v in self.parameters.items()}
        return tuple(n for n in sizes if not self.uncertainty[n] <= DETERMINED * sizes[n])

    def _ratios(self, rival: str) -> Array:
        """Of the fit's last errors to a rival's. Those far below coasting's are all alike."""
        least = 1e-4 * self.errors["no model"][-1] + 1e-100
        ours, theirs = (np.fmin(self.errors[name][-1], 1e100) + least for name in ("fitted", rival))
        return np.asarray(ours / theirs)

    def __str__(self) -> str:
        width = max(map(len, ["parameter", *self.parameters, *self.states])) + 2

        def row(name: str, *cells: object) -> str:
            return f"{name:<{width}}" + "".join(
                f"{cell:>12{'.4g' * (type(cell) is not str)}}" for cell in cells
            )

        lines = [row("parameter", "nominal", "fitted", "+-")]
        lines += [
            row(n, self.nominal[n], v, self.uncertainty[n]) for n, v in self.parameters.items()
        ]
        lines += [row("delay", "", self.delay), row("lag", "", self.lag, self.uncertainty["lag"])]
        steps = len(self.errors["fitted"]) - 1
        lines += ["", f"The error {steps} steps ahead, on {self.held_out}:", row("state", *_MODELS)]
        for i, name in enumerate(self.states):
            lines.append(row(name, *(self.errors[model][-1, i] for model in _MODELS)))
        return "\n".join([*lines, *(textwrap.fill(text, 100) for text in self._remarks())])

    def _remarks(self) -> list[str]:
        remarks = [] if self.helps else ["The fit is no better than the task as it was. Keep that."]
        moves = self.errors["no model"][-1] > 0
        is_poor = moves & (self._ratios("no model") >= BETTER)
        for among, text in (
            (self.helps & (self._ratios("nominal") > 1 / BETTER), "The fit has made {} worse."),
            (is_poor, "The fit predicts {} no better than no model does."),
        ):
            if among.any():
                remarks.append(text.format(", ".join(np.array(self.states)[among])))
        if self.undetermined:
            remarks.append(
                f"The logs do not determine {', '.join(self.undetermined)}. Fit fewer parameters, "
                "or log a livelier motion."
            )
        return remarks

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw how each state's error grows with the steps ahead."""
        from matplotlib.figure import Figure

        columns = min(len(self.states), 4)
        rows = -(-len(self.states) // columns)
        figure = Figure(figsize=(max(2.8 * columns, 4.5), 2.2 * rows + 0.8), layout="constrained")
        for i, name in enumerate(self.states):
            axes = figure.add_subplot(rows, columns, i + 1)
            for model, style in zip(_MODELS, ("C1", "C0", "k:"), strict=True):
                axes.plot(self.errors[model][:, i], style)
            axes.set_title(name, parse_math=False)
            axes.set_ylim(bottom=0)
        figure.supxlabel("steps ahead")
        figure.supylabel("error")
        figure.legend(axes.lines, _MODELS, loc="outside upper center", ncols=3)
        figure.savefig(path, dpi=120)
