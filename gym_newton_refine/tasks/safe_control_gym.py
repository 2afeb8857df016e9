"""The task of a safe-control-gym environment: its quadrotors and its cartpole."""

from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.problem import Problem
from gym_newton_refine.settings import MAX_HORIZON
from gym_newton_refine.symbolic.functions import Expression
from gym_newton_refine.task import Task
from gym_newton_refine.task_data import reference_rows

# The horizon, in the paper's stages or in seconds, whichever is longer. A cart must first back
# away from its goal, which takes about two seconds to pay.
STAGES = 40
_SECONDS = {"quadrotor": 0.8, "cartpole": 2.0}


def is_safe_control_gym(env: Any) -> bool:
    return "safe_control_gym.envs.benchmark_env" in (kind.__module__ for kind in type(env).__mro__)


def safe_control_gym_task(env: Any) -> Task:
    """Read the model, weights, bounds, reference and action units from a raw environment."""
    nx, nu = env.state_dim, env.action_dim
    goals_seen = env.observation_space.shape[0] // nx - 1
    x, u = ca.SX.sym("x", nx), ca.SX.sym("u", nu)
    reference = ca.SX.sym("reference", nx * (1 + goals_seen))  # this step's goal, then those seen

    goals = np.atleast_2d(env.X_GOAL)
    periodic = len(goals) > 1 and np.allclose(goals[0], goals[-1])
    goals = goals[:-1] if periodic else goals
    ahead = np.arange(len(goals))[:, None] + np.arange(1 + goals_seen)

    low, high, rows = _limits(env, ca.vertcat(x, u))
    charged = _angles(env, x)[1]
    error = _root(env.Q) @ (charged - reference[:nx])
    problem = Problem(
        x,
        u,
        ode=env.symbolic.fc_func.expand()(x, u),
        dt=env.CTRL_TIMESTEP,
        residual=[error, _root(env.R) @ (u - env.U_GOAL)],
        terminal_residual=error,
        state_bounds=(low[:nx], high[:nx]),
        control_bounds=(low[nx:], high[nx:]),
        constraints=rows,
        reference=reference,
    )
    horizon = int(np.clip(round(_SECONDS.get(env.NAME, 0.8) * env.CTRL_FREQ), STAGES, MAX_HORIZON))
    may_hang = env.NAME == "cartpole" and not env.done_on_out_of_bound
    return Task(
        problem,
        observation=lambda x, reference, _: [_angles(env, x)[0], *ca.vertsplit(reference)[nx:]],
        state=lambda observation: observation[:nx],
        control=env.denormalize_action,
        reference=reference_rows(goals, periodic, ahead).reshape(len(goals), -1),
        periodic=periodic,
        horizon=horizon,
        # A swing-up costs more than hanging for a long time, and the agent must be let finish it.
        settings={"tail": horizon, "keep_plan": True} if may_hang else None,
        # A normalized quadrotor declares ±10% of hover thrust, but accepts the physical range.
        clip_actions=False,
    )


def _angles(env: Any, x: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The state as the environment shows it, and as it charges for it: with its angles wrapped."""
    if env.done_on_out_of_bound:  # which comes before any of them wraps
        return x, x
    wrapped = ca.SX(x)
    for i, label in enumerate(env.STATE_LABELS):
        if label in (("theta",) if env.NAME == "cartpole" else ("phi", "psi")):
            wrapped[i] -= 2 * np.pi * ca.floor(x[i] / (2 * np.pi) + 0.5)
    shows = getattr(env, "obs_wrap_angle", True)  # PyBullet wraps a quadrotor's
    return wrapped if shows else x, wrapped if shows or env.COST == "rl_reward" else x


def _limits(env: Any, w: ca.SX) -> tuple[Array, Array, list[Expression]]:
    """The bounds on w = (x, u), and the constraints that are not bounds."""
    nx = env.state_dim
    low = np.concatenate([np.full(nx, -np.inf), env.physical_action_bounds[0]])
    high = np.concatenate([np.full(nx, np.inf), env.physical_action_bounds[1]])
    if env.done_on_out_of_bound:
        for i, label in enumerate(env.STATE_LABELS):
            in_radians = getattr(env, f"{label}_threshold_radians", None)
            limit = getattr(env, f"{label}_threshold", in_radians)
            if limit is not None and not label.endswith("_dot"):
                low[i], high[i] = max(-limit, env.state_space.low[i]), limit

    rows = []
    entries = {"state": slice(nx), "input": slice(nx, None), "input_and_state": slice(None)}
    for constraint in env.constraints.constraints if env.constraints else ():
        chosen = np.arange(len(low))[entries[constraint.constrained_variable.value]]
        chosen = chosen[constraint.constraint_filter.argmax(axis=1)]
        part = w[chosen.tolist()]
        if hasattr(constraint, "lower_bounds"):
            low[chosen] = np.maximum(low[chosen], constraint.lower_bounds)
            high[chosen] = np.minimum(high[chosen], constraint.upper_bounds)
        elif hasattr(constraint, "A"):
            rows.append(ca.DM(constraint.A.astype(float)) @ part - constraint.b.astype(float))
        elif hasattr(constraint, "P"):
            rows.append(ca.bilin(ca.DM(constraint.P), part, part) - constraint.b)
        else:
            raise ValueError(f"{type(constraint).__name__} is not a known constraint. Pass task=.")
    return low, high, rows


def _root(weights: Array) -> ca.DM:
    """A matrix S with SᵀS = `weights`."""
    if np.count_nonzero(weights) == np.count_nonzero(np.diag(weights)):
        return ca.sparsify(ca.DM(np.sqrt(weights)))
    values, vectors = np.linalg.eigh(weights)
    return ca.DM(np.sqrt(values.clip(0))[:, None] * vectors.T)
