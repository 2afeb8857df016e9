"""The linearization: the model's derivatives along a trajectory."""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.reference.newton import QP, DualVariables
from gym_newton_refine.engines.step import Step


def linearize(step: Step, w: Array, duals: DualVariables) -> QP:
    model, stages, nx = step.model, len(w), step.model.nx
    objective, tuning = model.objective, model.tuning
    multiplier = np.where(objective.active, duals.multiplier, 0)
    inputs = (w.T, step.r.T, step.p, tuning.cost_weight, duals.costate.T, multiplier.T)
    h, H, g, G = (
        np.stack(np.hsplit(side_by_side.full(), stages))
        for side_by_side in objective.derivatives.map(stages)(*inputs)
    )
    last = (w[-1], step.r[-1], step.p, tuning.cost_weight, 0, multiplier[-1])
    h[-1], H[-1] = (m.full() for m in objective.terminal_derivatives(*last))
    H += np.tril(H, -1).transpose(0, 2, 1)
    H[0, nx:, nx:] += tuning.proximity
    h[0, nx:, 0] += tuning.proximity @ (w[0, nx:] - step.anchor)
    return QP(model.dynamics.jacobian(w, step.r, step.p), H, h[..., 0], g[..., 0], G)
