"""Whether an ending is one to seek, or one to avoid. docs/method.md gives the rule in words."""

import casadi as ca

from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.objective import Objective

JUMP_ROUNDING = 1e-9  # a jump within this share of the cost is rounding
FIXED_SHARE = 0.01  # the least share of a cost that must be beyond any state's reach to be a toll


def verdict_function(task: Equations, objective: Objective) -> ca.Function:
    """(the stage before the last, the last, the ending's, r, p) -> whether to seek each ending.

    The ending's stage has the cheapest control.
    """
    _, _, r, p = task.symbols()
    before, last, ended = (ca.SX.sym(name, task.nx + task.nu) for name in "ble")
    x = ended[: task.nx]

    def expansion(w: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        cost = objective.values(w, r, p)[0]
        h, H, _ = objective.cost.curvatures(w, r, p, JUMP_ROUNDING * ca.fabs(cost) + 1e-100)
        return cost, h, ca.diag(H)

    # A bonus or a penalty is a change of the cost that the slopes at both stages do not explain.
    (earlier, earlier_slope, _), (cost, slope, _), move = (
        expansion(before),
        expansion(last),
        last - before,
    )
    jump = cost - earlier - ca.dot(slope + earlier_slope, move) / 2
    doubt = ca.dot(ca.fabs(slope) + ca.fabs(earlier_slope), ca.fabs(move))
    jumps = ca.fabs(jump) > doubt + JUMP_ROUNDING * (ca.fabs(cost) + ca.fabs(earlier))

    # Without one, the cost must fall towards the ending; or else be a toll, as on time.
    resting, h, H = expansion(ended)
    h, H = h[: task.nx], H[: task.nx]
    avoidable = ca.sum1(ca.if_else(h != 0, h**2 / H, 0))
    is_toll = resting - avoidable / 2 > FIXED_SHARE * ca.fabs(resting)
    inward = ca.jacobian(task.endings(x, r, p), x) @ h
    leads_there = ca.logic_or(inward < 0, ca.logic_and(inward == 0, is_toll))
    sought = ca.if_else(jumps, jump < 0, ca.logic_and(cost > 0, leads_there))
    return ca.Function("verdict", [before, last, ended, r, p], [ca.densify(sought)], {"cse": True})
