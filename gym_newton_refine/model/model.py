"""A task and its settings, made ready for an engine."""

import enum

from gym_newton_refine.model.dynamics import Dynamics
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.hidden import with_corrections, with_last_control
from gym_newton_refine.model.objective import Objective
from gym_newton_refine.model.tuning import Tuning, cheapest_control
from gym_newton_refine.settings import Settings

# Both were chosen by trial, on the quadrotor and the development plants.
SAFEGUARD_ITERATIONS = 8  # the default of `max_iterations`
MOST_LINEARIZATIONS = 30  # in a step that recovers, unless `linearizations` is given


class KeepPlan(enum.IntEnum):
    """When to try the previous plan too."""

    NEVER = 0
    AFTER_SETBACK = 1
    ALWAYS = 2


_KEEP_PLAN = {False: KeepPlan.NEVER, None: KeepPlan.AFTER_SETBACK, True: KeepPlan.ALWAYS}


class Model:
    """The parts that a step works with.

    Args:
        plain: Given the plain model of a task, this becomes its corrected one, which plans with
            what the estimator finds. Being separate, that costs a step nothing until it is needed.

    Attributes:
        task: The task as the user wrote it.
        augmented: The same, with the hidden states that this model needs.
        horizon: The number of stages N, the tail included: the Riccati recursion over the tail
            is what turns it into a terminal cost.
        linearizations: How many a step takes, unless they stall.
        most_linearizations: How many it may take to keep a limit or to recover from a setback.
    """

    def __init__(self, task: Equations, settings: Settings, plain: "Model | None" = None):
        self.task, self.settings, self.corrected = task, settings, plain is not None
        self.augmented = augmented = with_corrections(task) if plain else with_last_control(task)
        self.nx, self.nu = augmented.nx, task.nu
        self.low, self.high = task.control_bounds
        needs_tail = task.open_ended and settings.start == "policy"
        default_tail = task.settings["horizon"] if needs_tail else 0
        tail = default_tail if settings.tail is None else settings.tail
        self.horizon: int = settings.horizon + tail
        self.keep_plan = _KEEP_PLAN[settings.keep_plan]
        if self.corrected and settings.keep_plan is None:  # the policy was trained on another plant
            self.keep_plan = KeepPlan.ALWAYS
        self.exact = settings.hessian == "exact"
        self.max_iterations = settings.max_iterations or SAFEGUARD_ITERATIONS
        self.linearizations = settings.linearizations or 1
        spare = MOST_LINEARIZATIONS if settings.enforces_limits else 1
        self.most_linearizations = settings.linearizations or spare

        self.dynamics = Dynamics(augmented, task)
        self.objective = Objective(augmented, self.horizon, self.exact)
        self.rows = self.objective.rows
        if plain is not None:
            rest = plain.tuning.rest
        else:  # a cost on the rate has no say in where the control rests
            own = Objective(task, self.horizon, self.exact) if task.has_rates else self.objective
            rest = cheapest_control(task, own)
        self.tuning: Tuning = Tuning(augmented, settings, self.dynamics, self.objective, rest)


def models_of(task: Equations, settings: Settings) -> list[Model]:
    """The plain model; and then the corrected one, if the settings may call for it."""
    plain = Model(task, settings)
    return [plain, Model(task, settings, plain)] if settings.corrects else [plain]
