"""The linearization: the model's derivatives along a trajectory."""

import functools

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.reference.newton import QP, DualVariables
from gym_newton_refine.engines.step import Merit, Step
from gym_newton_refine.model.rows import ABSENT


def linearize(
    step: Step, w: Array, merit: Merit, duals: DualVariables, first: bool
) -> tuple[QP, bool]:
    """The program along a trajectory, and whether it changed the size of a row.

    Only a `first` linearization adds to what the episode remembers of the rows.
    """
    model, stages, nx = step.model, len(w), step.model.nx
    objective, tuning, scales = model.objective, model.tuning, step.scales
    # The multipliers weigh the rows' curvature, which the paper's step leaves out.
    curved = model.exact or model.settings.enforces_limits
    multiplier = np.where(objective.rows.active & curved, duals.multiplier, 0)
    weights = np.vstack([tuning.cost_weight * step.weights, np.full(stages, scales.barrier)])
    inputs = (w.T, step.r.T, step.p.T, weights, duals.costate.T, multiplier.T)
    side_by_side = objective.derivatives.map(stages)(*inputs)
    h, H, g, G, least, greatest = (np.stack(np.hsplit(m.full(), stages)) for m in side_by_side)
    last = (w[-1], step.r[-1], step.p[0], weights[:, -1], 0, multiplier[-1])
    h[-1], H[-1] = (m.full() for m in objective.terminal_derivatives(*last))
    if step.critic is not None:
        observe = functools.partial(step.observe, model.horizon)
        h[-1, :nx, 0] += tuning.cost_weight * step.critic.slope(observe, w[-1, :nx])
    H += np.tril(H, -1).transpose(0, 2, 1)
    H[0, nx:, nx:] += tuning.proximity
    h[0, nx:, 0] += tuning.proximity @ (w[0, nx:] - step.anchor)

    qp = QP(model.dynamics.jacobian(w, step.r, step.p), H, h[..., 0], g[..., 0], G)
    resized = scales.resize_rows(qp.g, least[..., 0], greatest[..., 0], remember=first)
    if merit.arrival.stage:
        _linearize_arrival(step, merit, qp)
    if model.rows.endings:
        qp.g = merit.arrival.lift(model.rows, qp.g, scales.size, step.slot["avoided"])

    # A limit that is lifted at some stages stays a row there, but one that nothing moves.
    lifted = qp.g < -ABSENT
    slack, G[lifted] = np.broadcast_to(scales.row, lifted.shape), 0
    duals.slack[lifted], duals.multiplier[lifted] = slack[lifted], scales.barrier / slack[lifted]
    qp.g = np.where(lifted, -slack, qp.g)
    return qp, resized


def _linearize_arrival(step: Step, merit: Merit, qp: QP) -> None:
    """Keep the arrival where it is, and pay for going further: that is to arrive sooner."""
    (k, i), nx = merit.arrival, step.model.nx
    advance = qp.g[k, i] - qp.g[k - 1, i]
    toll = max(step.model.tuning.cost_weight * merit.level - merit.spread, 0)
    price = toll * (step.steps[k] - step.steps[k - 1]) / advance if advance > 0 else 0
    qp.h[k:], qp.H[k:] = 0, np.diag(np.arange(qp.h.shape[1]) >= nx)
    qp.g[k, i], qp.G[k, i] = -qp.g[k, i], -qp.G[k, i]
    qp.h[k] = price * qp.G[k, i]
