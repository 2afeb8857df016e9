"""A task and its settings, made ready for an engine."""

from gym_newton_refine.description import Description
from gym_newton_refine.engines.constants import MOST_LINEARIZATIONS, KeepPlan
from gym_newton_refine.engines.dynamics import CasadiDynamics
from gym_newton_refine.engines.objective import Objective
from gym_newton_refine.engines.tuning import Tuning
from gym_newton_refine.settings import Settings

SAFEGUARD_ITERATIONS = 8
_KEEP_PLAN = {False: KeepPlan.NEVER, None: KeepPlan.AFTER_SETBACK, True: KeepPlan.ALWAYS}


class Model:
    """The parts that a step works with.

    Attributes:
        horizon: The number of stages N, the tail included: the Riccati recursion over the tail
            is what turns it into a terminal cost.
        linearizations: How many a step takes, unless they stall.
        most_linearizations: How many it may take to keep a limit or to recover from a setback.
    """

    def __init__(self, task: Description, settings: Settings) -> None:
        self.task, self.settings = task, settings
        self.nx, self.nu = task.nx, task.nu
        self.low, self.high = task.control_bounds
        needs_tail = task.open_ended and settings.start == "policy"
        default_tail = task.settings["horizon"] if needs_tail else 0
        tail = default_tail if settings.tail is None else settings.tail
        self.horizon: int = settings.horizon + tail
        self.keep_plan = _KEEP_PLAN[settings.keep_plan]
        self.exact = settings.hessian == "exact"
        self.max_iterations = settings.max_iterations or SAFEGUARD_ITERATIONS
        self.linearizations = settings.linearizations or 1
        spare = MOST_LINEARIZATIONS if settings.insists else 1
        self.most_linearizations = settings.linearizations or spare

        self.dynamics = CasadiDynamics(task)
        self.objective = Objective(task, self.horizon, self.exact)
        self.rows = self.objective.rows
        self.tuning = Tuning(task, settings, self.dynamics, self.objective)
