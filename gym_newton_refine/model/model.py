"""A task and its settings, made ready for an engine."""

import enum
import functools

import casadi as ca

from gym_newton_refine.model import hidden
from gym_newton_refine.model.cost import Cost
from gym_newton_refine.model.dynamics import Dynamics
from gym_newton_refine.model.endings import verdict_function
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.objective import Objective
from gym_newton_refine.model.sensors import pushed_states, sensor_function
from gym_newton_refine.model.tail import Spans, choose_spans
from gym_newton_refine.model.tuning import Tuning, cheapest_control
from gym_newton_refine.settings import Settings
from gym_newton_refine.symbolic.graph import has_jump, has_kink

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
        spans: How many steps each stage of the tail spans.
        stretched: Whether that can be several.
        first_long: The first stage that can; or else N.
        converges: Whether each step goes on from the last plan, as a general cost needs.
        settles: Whether it also iterates until that plan settles. A traced reward has too many
            kinks for that to pay, and takes its iterations over the following steps.
        foresees: Whether an ending may have a bonus, which only the policy may know the way to.
        concedes: Whether an ending that no plan avoids is made the best of. That takes a cost
            which is the return itself, and so already says what each ending is worth.
        restarts: Whether a search can end at a poor local optimum, so that others are tried.
        linearizations: How many a step takes, unless they stall.
        most_linearizations: How many it may take to keep a limit or to recover from a setback.
    """

    def __init__(self, task: Equations, settings: Settings, plain: "Model | None" = None):
        self.task, self.settings, self.corrected = task, settings, plain is not None
        cost_of = functools.cache(Cost)  # which takes long for a large reward
        default_tail = task.settings["horizon"] if task.open_ended else 0
        self.spans: Spans = plain.spans if plain else Spans()
        if not plain and default_tail and settings.tail is None and not settings.strict:
            self.spans = choose_spans(cost_of(task, False), settings.horizon, default_tail)
        needs_tail = settings.start == "policy" or self.spans.first > 1
        tail = needs_tail * default_tail if settings.tail is None else settings.tail
        self.stretched = tail > 0 and self.spans.most > 1
        self.horizon: int = settings.horizon + tail
        self.first_long = settings.horizon if self.stretched else self.horizon
        self.augmented = augmented = hidden.augmented(task, self.corrected, self.stretched)
        self.nx, self.nu = augmented.nx, task.nu
        self.low, self.high = task.control_bounds
        self.keep_plan = _KEEP_PLAN[settings.keep_plan]
        if self.corrected and settings.keep_plan is None:  # the policy was trained on another plant
            self.keep_plan = KeepPlan.ALWAYS
        self.exact = settings.hessian == "exact"
        self.max_iterations = settings.max_iterations or SAFEGUARD_ITERATIONS
        self.linearizations = settings.linearizations or 1
        spare = MOST_LINEARIZATIONS if settings.enforces_limits else 1
        self.most_linearizations = settings.linearizations or spare

        self.dynamics = Dynamics(augmented, task)
        self.sensors: ca.Function = plain.sensors if plain else sensor_function(task)
        self.is_pushed = pushed_states(task)
        self.objective = Objective(cost_of(augmented, self.exact), self.horizon)
        self.rows = self.objective.rows
        self.converges = self.objective.cost.general and settings.enforces_limits
        self.concedes = task.is_traced and settings.enforces_limits and self.rows.endings > 0
        self.settles = self.converges and not task.is_traced
        self.foresees = self.concedes and has_jump(task.cost) and not settings.proximity
        is_rugged = self.objective.cost.general or self.rows.count > self.rows.bounded.size
        is_rugged |= tail > 0 and not _is_linear(task)
        self.restarts = is_rugged and self.most_linearizations > self.linearizations
        if plain is not None:
            rest = plain.tuning.rest
        else:  # a cost on the rate has no say in where the control rests
            rest = cheapest_control(cost_of(task, self.exact))
        self.tuning: Tuning = Tuning(augmented, settings, self.dynamics, self.objective, rest)
        self.verdict = verdict_function(augmented, self.objective) if self.rows.endings else None


def _is_linear(task: Equations) -> bool:
    x, u, r, p = task.symbols()
    values, w = ca.vertcat(task.dynamics(x, u, r, p), task.residual(x, u, r, p)), ca.vertcat(x, u)
    return bool(ca.is_linear(values, w)) and not has_kink(values, w)


def models_of(task: Equations, settings: Settings) -> list[Model]:
    """The plain model; and then the corrected one, if the settings may call for it."""
    plain = Model(task, settings)
    return [plain, Model(task, settings, plain)] if settings.corrects else [plain]
