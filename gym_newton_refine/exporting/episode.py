"""Record the episode that an export checks itself against, with the model as the plant."""

import collections
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._messages import warn
from gym_newton_refine.engines.engine import ModelEngine
from gym_newton_refine.engines.status import STATUSES
from gym_newton_refine.exporting.inputs import input_places, inputs_at
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import lag_shares
from gym_newton_refine.symbolic.functions import call
from gym_newton_refine.task_data import reference_rows

STEPS = 80
# In half control ranges. The first keeps the plant moving. The second acts in the second half, for
# the estimator to find.
DITHER, LOAD = 0.02, 0.04
CLEARANCE = 0.1  # the barrier that keeps the start off the limits, in cost scales


def record(engine: ModelEngine) -> Array:
    """`Recorded` in check/recorded.h, for each step. After a failure, it starts again."""
    task = engine.model.task
    flags = [(name, np.intc) for name in ("restarts", "is_split", "failed")]
    given = sum(map(len, input_places(task)))
    sizes = {"observation": task.ny, "inputs": given + 1, "action": task.nu, "applied": task.nu}
    steps = np.zeros(STEPS, flags + [(name, float, (size,)) for name, size in sizes.items()])
    # Python has no wrappers' memory of a prepared step to compare with.
    steps["is_split"] = (np.arange(STEPS) % 4 == 3) & (engine.memory is None)
    start = task.readout.start if task.readout else None
    start = _steady_state(engine.model) if start is None else start
    random, plant = np.random.default_rng(0), None
    for t, step in enumerate(steps):
        step["restarts"] = plant is None
        plant = plant or _Plant(engine.model, start)
        step["observation"] = plant.observation()
        step["inputs"][:given] = inputs_at(task, plant.state)
        _step(engine, step, plant.state)
        dither = DITHER * random.uniform(-1, 1, task.nu)
        step["applied"] = plant.step(step["action"], dither, LOAD * (2 * t >= STEPS))
        engine.note_action(step["applied"])
        plant = None if step["failed"] else plant
    if steps["failed"].mean() > 0.5:
        warn(
            f"Most steps of the export's recorded episode failed, so its self-check covers little. "
            f"{STATUSES[int(engine.report[0])].message}"
        )
    return steps


def _step(engine: ModelEngine, step: Any, state: Array) -> None:
    if step["restarts"]:
        engine.reset(0)
    elif step["is_split"]:
        engine.prepare()
    engine.observation[:], engine.state[:], engine.proposed[0] = step["observation"], state, False
    if (memory := engine.memory) is not None:
        memory.measure([], engine.observation[None])
        memory.track(memory.transforms, engine.action[None], np.array([step["restarts"]], bool))
    engine.feedback()
    step["action"], step["failed"] = engine.action, STATUSES[int(engine.report[0])].fallback


class _Plant:
    """The model with any declared delay and lag."""

    def __init__(self, model: Model, start: Array) -> None:
        self._task, self._model, settings = model.task, model, model.settings
        self.state, self._level, self._clock = start, model.tuning.rest, 0
        self._sent = collections.deque([self._level] * (settings.delay or 0))
        self._decay, self._share = lag_shares(settings.lag or 0)

    def observation(self) -> Array:
        return call(self._task.observation, self.state, *self._data())

    def step(self, action: Array, dither: Array, load: float) -> Array:
        """Returns the action that was applied."""
        task, scale = self._task, self._model.tuning.control_scale
        u = np.clip(call(task.control, action) + dither * scale, *task.control_bounds)
        applied = call(task.action, u)
        self._sent.append(call(task.control, applied))
        gap = self._level - (command := self._sent.popleft())
        felt, self._level = command + self._share * gap, command + self._decay * gap
        self.state = call(task.dynamics, self.state, felt + load * scale, *self._data())
        self._clock += 1
        return applied

    def _data(self) -> Iterator[Array]:
        yield reference_rows(self._task.reference, self._task.periodic, self._clock)
        yield self._task.parameters


def _steady_state(model: Model) -> Array:
    """The cheapest that is well inside the limits; or as near to one as IPOPT gets."""
    task, objective, rows = model.augmented, model.objective, model.rows
    (x, u, _, _), r, p = task.symbols(), task.reference[0], task.parameters
    w = ca.vertcat(x, u)
    cost, g = objective.values(w, r, p)
    origin = np.r_[np.clip(0.0, *task.state_bounds), model.tuning.rest]
    present = objective.values(origin, r, p)[1].full()[:, 0] != -np.inf  # or it is a lifted limit
    limits = g[np.flatnonzero(present & ~rows.equality).tolist(), 0]
    program = {"x": w, "f": cost / model.tuning.cost_scale}
    program["g"] = ca.densify(ca.vertcat(task.dynamics(x, u, r, p) - x, limits))
    barrier = {"mu_init": CLEARANCE, "mu_target": CLEARANCE, "nlp_scaling_method": "none"}
    ipopt = {"print_level": 0, "sb": "yes", "max_iter": 200, **barrier}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    solver = ca.nlpsol("steady", "ipopt", program, {"ipopt": ipopt, **quiet})
    lower = np.r_[np.zeros(task.nx), np.full(limits.numel(), -np.inf)]
    low, high = np.hstack([task.state_bounds, task.control_bounds])
    for guess in (origin, origin + np.r_[np.ones(task.nx), np.zeros(task.nu)]):  # a root fails at 0
        found = solver(x0=guess, lbg=lower, ubg=0, lbx=low, ubx=high)["x"].full()[
            : model.task.nx, 0
        ]
        if solver.stats()["return_status"] != "Invalid_Number_Detected":
            break
    return np.asarray(found)
