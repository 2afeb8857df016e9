"""The linearization: the model's derivatives along a trajectory."""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.reference.newton import QP, DualVariables
from gym_newton_refine.engines.step import Step
from gym_newton_refine.model.rows import ABSENT


def linearize(step: Step, w: Array, duals: DualVariables, first: bool) -> tuple[QP, bool]:
    """The program along a trajectory, and whether it changed the size of a row.

    Only a `first` linearization adds to what the episode remembers of the rows.
    """
    model, stages, nx = step.model, len(w), step.model.nx
    objective, tuning = model.objective, model.tuning
    # The multipliers weigh the rows' curvature, which the paper's step leaves out.
    curved = model.exact or model.settings.enforces_limits
    multiplier = np.where(objective.rows.active & curved, duals.multiplier, 0)
    inputs = (w.T, step.r.T, step.p, tuning.cost_weight, duals.costate.T, multiplier.T)
    side_by_side = objective.derivatives.map(stages)(*inputs)
    h, H, g, G, least, greatest = (np.stack(np.hsplit(m.full(), stages)) for m in side_by_side)
    last = (w[-1], step.r[-1], step.p, tuning.cost_weight, 0, multiplier[-1])
    h[-1], H[-1] = (m.full() for m in objective.terminal_derivatives(*last))
    H += np.tril(H, -1).transpose(0, 2, 1)
    H[0, nx:, nx:] += tuning.proximity
    h[0, nx:, 0] += tuning.proximity @ (w[0, nx:] - step.anchor)

    g, scales = g[..., 0], step.scales
    resized = scales.resize_rows(g, least[..., 0], greatest[..., 0], remember=first)

    # A limit that is lifted at some stages stays a row there, but one that nothing moves.
    lifted = g < -ABSENT
    slack, G[lifted] = np.broadcast_to(scales.row, g.shape), 0
    duals.slack[lifted], duals.multiplier[lifted] = slack[lifted], scales.barrier / slack[lifted]
    F = model.dynamics.jacobian(w, step.r, step.p)
    return QP(F, H, h[..., 0], np.where(lifted, -slack, g), G), resized
