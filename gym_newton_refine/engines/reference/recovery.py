"""Recovery: all that the step does where the paper's iteration is not enough.

It mends a start, a direction or a plan. A step that does not enforce its limits only tries the
previous plan. recovery.h has the same functions.
"""

import itertools

import numpy as np

from gym_newton_refine.engines.reference import candidates
from gym_newton_refine.engines.reference.candidates import FAR_EXCESS
from gym_newton_refine.engines.reference.iteration import Iteration
from gym_newton_refine.engines.reference.newton import QP
from gym_newton_refine.engines.reference.work import has_work
from gym_newton_refine.engines.scales import LEAST_SPREAD
from gym_newton_refine.engines.status import STATUSES, Status
from gym_newton_refine.engines.step import PROGRESS, Merit
from gym_newton_refine.model.model import KeepPlan

# The first three are in horizon cost ranges, and compare with what the last plan should cost now.
POOR_ROLLOUT = 3.0  # a rollout that costs this much more is no place to start
SETBACK = 0.4  # a plan that costs this much more is suspect
SETTLED = 0.003  # a linearization must change the cost by this much for another to follow
MOST_ITERATIONS = 300  # after these, a search starts no further linearization


def recover_start(search: Iteration) -> bool:
    """Replace a rollout that is no place to linearize. Returns whether there is such a place."""
    step, outcome, slot = search.step, search.outcome, search.step.slot
    last, enforces = STATUSES[int(slot["status"])], step.model.settings.enforces_limits
    own = step.start_merit(outcome.merit)
    poor = own > slot["expected_cost"] + POOR_ROLLOUT * step.scales.horizon_cost_range
    # The last step applied its own previous plan, which is now due for a Newton step.
    overdue = enforces and last is Status.REFINED and slot["step_size"] == 0
    wants_plan = poor or overdue or slot["resumes"] or step.model.converges
    if wants_plan and candidates.has_previous_plan(step):
        candidates.start_from_previous_plan(step, outcome, np.inf if overdue else own)
    if enforces:
        if _is_unusable(outcome.merit, step.last is None or last is Status.LIMIT_BROKEN):
            candidates.start_from_standstill(step, outcome)
        if _is_unusable(outcome.merit, step.last is None):
            candidates.start_from_probe(step, outcome, step.start_merit(outcome.merit))
        step.probes = 0
    search.from_rollout &= outcome.status is Status.NO_IMPROVEMENT
    if not np.isnan(outcome.merit.cost):
        return True
    settled = candidates.settle_for_guess(step, outcome)
    outcome.status = Status.LIMIT_BROKEN if settled else Status.ROLLOUT_DIVERGED
    return False


def _is_unusable(merit: Merit, nothing_else: bool) -> bool:
    """Whether a plan is not finite; or, with none to fall back on, far outside the limits."""
    return bool(np.isnan(merit.cost) or (nothing_else and merit.excess_l2 > FAR_EXCESS))


def recover_direction(search: Iteration) -> bool:
    """The Newton step has failed. Returns whether borrowed derivatives or another start mend it."""
    step, outcome = search.step, search.outcome
    if not step.model.settings.enforces_limits:
        return False
    while not (_borrow_derivatives(search.qp) and search.solve_program(outcome.newton.duals)):
        may_probe = step.round == 0 and has_work(step.slot)
        if not (may_probe and candidates.start_from_probe(step, outcome, np.inf)):
            return False
        if search.find_direction():
            break
    return True


def _borrow_derivatives(qp: QP) -> bool:
    """Where a derivative is not finite, take it from the next stage that has it, or an earlier.

    A root or a norm has none at zero, but does a stage later if the plan moves on. Returns whether
    all are finite then.
    """
    stacks = (qp.F[:-1], qp.h, qp.H, qp.G)
    for values in stacks:
        for ordered in (values[::-1], values):
            for known, stage in itertools.pairwise(ordered):
                np.copyto(stage, known, where=~np.isfinite(stage))
    return all(np.isfinite(values).all() for values in stacks)


def recover_plan(search: Iteration) -> None:
    """Try the previous plan, as the policy may not know how to finish what that began.

    Then iterate on a plan that is still suspect.
    """
    step, outcome, suspect = search.step, search.outcome, _is_suspect(search)
    tries = suspect or step.model.keep_plan == KeepPlan.ALWAYS
    kept = tries and candidates.consider_previous_plan(step, outcome)
    if not suspect or (kept and search.from_rollout and not _is_suspect(search)):
        return
    iterate_further(search, thorough=False)
    if step.round > step.model.linearizations and outcome.merit.weighted_excess > 0:
        candidates.consider_previous_plan(step, outcome)


def _is_suspect(search: Iteration) -> bool:
    """Whether the plan breaks a limit, is the first or an unfinished one, or is a setback.

    With a general cost, each plan is: one linearization says little of a kink or a price.
    """
    step, merit = search.step, search.outcome.merit
    breaks = step.model.settings.enforces_limits and merit.weighted_excess > 0
    if step.last is None or step.slot["resumes"] or step.model.settles or breaks:
        return True
    allowed = step.slot["expected_cost"] + SETBACK * step.scales.horizon_cost_range
    return step.model.keep_plan != KeepPlan.NEVER and merit.cost > allowed


def iterate_further(search: Iteration, thorough: bool) -> None:
    """Take spare linearizations for as long as they help. One that fails spoils nothing.

    Unless it is `thorough`, it also stops at a plan that is not suspect.
    """
    step, outcome = search.step, search.outcome
    model, most = step.model, outcome.iterations + MOST_ITERATIONS
    while step.round < model.most_linearizations and outcome.iterations < most:
        if not has_work(step.slot):
            return
        if not (search.find_direction() or recover_direction(search)):
            outcome.feedback = np.zeros((model.horizon, model.nu, model.nx))
            return
        # The first spare program is not solved in full, so its failure proves nothing.
        first = step.round == model.linearizations
        search.search_line()
        unsolved = first and (outcome.merit.weighted_excess > 0 or outcome.step_size == 0)
        if not ((thorough or _is_suspect(search)) and (unsolved or _makes_progress(search))):
            return


def _makes_progress(search: Iteration) -> bool:
    """Whether the last linearization changed the plan, or the next one's barrier."""
    now, before, scales = search.outcome.merit, search.earlier_merit, search.step.scales
    next_range = scales.steps * max(now.spread, LEAST_SPREAD * scales.cost)
    return (
        abs(now.weighted_excess - before.weighted_excess) > PROGRESS * before.weighted_excess
        or abs(now.cost - before.cost) > SETTLED * scales.horizon_cost_range
        or next_range < scales.horizon_cost_range / 4
    )
