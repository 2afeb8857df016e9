"""Read a MuJoCo environment's task, by trying a private copy of it."""

import contextlib
import copy
import random
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import casadi as ca
import mujoco
import numpy as np

from gym_newton_refine._arrays import Array, flat_bounds, random_action
from gym_newton_refine.simulators.mujoco.formulas import Formula, formula_of
from gym_newton_refine.simulators.mujoco.private_copy import PrivateCopy, Result
from gym_newton_refine.simulators.mujoco.snapshot import CONSTANT, Snapshot
from gym_newton_refine.simulators.mujoco.task import Blueprint, SimulatorTask

TRIED = 30  # steps
MOST_MEMORY = 64  # numbers in the attributes that count as states


def simulator_task(env: Any) -> SimulatorTask:
    """The environment itself is only read."""
    constants = {name: copy.deepcopy(vars(env)[name]) for name in CONSTANT if name in vars(env)}
    constants |= {name: getattr(env, name) for name in CONSTANT[:2] if name not in constants}
    with _global_random_streams_kept():
        return _tried(env, constants)


@contextlib.contextmanager
def _global_random_streams_kept() -> Iterator[None]:
    """The copy's `reset` may draw from them, as the environment's own will."""
    states = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


def _tried(env: Any, constants: dict[str, Any]) -> SimulatorTask:
    trial = _Trial(env, constants)
    if not (first := trial.run(0)):
        raise ValueError(
            f"A copy of {type(env).__name__} could not take a step after its reset: "
            f"{trial.error or 'the simulation diverged'!r}. Check that the environment itself can."
        ) from trial.error
    if len(again := trial.run(0)) != len(first) or not all(map(_same, first, again)):
        raise ValueError(
            f"The state of {type(env).__name__} cannot be restored: from the same data and "
            "attributes, the same actions gave other results. Keep what its step depends on in its "
            "data and its own attributes, not in its model, its class or a module; and draw noise "
            "from self.np_random."
        )
    model, formula = env.model, formula_of(env)
    blueprint = Blueprint(
        type(env),
        constants,
        model.nq,
        model.nv,
        model.na,
        first[0].observation.size,
        flat_bounds(env.action_space),
        _quaternions(model),
        trial.memory(),
    )
    agrees = formula is not None and not blueprint.memory and trial.agrees_with(formula)
    return SimulatorTask(replace(blueprint, formula=formula) if agrees else blueprint)


class _Trial:
    """Random actions in a copy, from the start of an episode."""

    def __init__(self, env: Any, constants: dict[str, Any]) -> None:
        self._copy = PrivateCopy(type(env), constants, {})
        self._copy.load(Snapshot(env))
        self._copy.env.reset(seed=0)
        self._start = self._copy.checkpoint()
        self._space = env.action_space

    @property
    def error(self) -> Exception | None:
        return self._copy.error

    def _actions(self, seed: int) -> Array:
        random = np.random.default_rng(seed)
        return np.array([random_action(self._space, random) for _ in range(TRIED)])

    def run(self, seed: int) -> list[Result]:
        """The steps up to the episode's end, or to a divergence."""
        self._copy.restore(self._start)
        results = []
        for action in self._actions(seed):
            if (result := self._copy.step(action)) is None:
                break
            results.append(result)
            if result.terminated:
                break
        return results

    def memory(self) -> dict[str, tuple[int, ...]]:
        """The floating-point attributes that come out differently under other actions."""
        ends = []
        for seed in (0, 1):
            self._copy.restore(self._start)
            first = dict(vars(self._copy.env))
            for action in self._actions(seed)[:3]:
                self._copy.step(action)
            attributes = vars(self._copy.env).items()
            ends.append({k: np.array(v) for k, v in attributes if _is_own_float(v)})
        found = {
            name: value.shape
            for name, value in ends[0].items()
            if _is_own_float(first.get(name))
            and value.shape == np.shape(first[name]) == np.shape(ends[1].get(name, ()))
            and not np.array_equal(value, ends[1].get(name, value))
        }
        return found if sum(np.prod(shape) for shape in found.values()) <= MOST_MEMORY else {}

    def agrees_with(self, formula: Formula) -> bool:
        """Another version of Gymnasium, or a patched instance, may compute something else."""
        self._copy.restore(self._start)
        data = self._copy.env.data

        def outcome(action: Array, before: Any) -> list[ca.DM]:
            entries = [getattr(data, field).flat[i] for field, i in formula.entries]
            return list(formula.outcome(entries, action.astype(float), before))

        for action in self._actions(0):
            before = outcome(action, 0)[3]
            if (result := self._copy.step(action)) is None:
                break
            found = [part.full().ravel() for part in outcome(action, before)]
            if not _same(result, Result(found[0], found[1][0], bool(found[2][0])), 1e-5):
                return False
        return True


def _is_own_float(value: Any) -> bool:
    """A view of the simulator's data is no state of its own."""
    if not isinstance(value, np.ndarray):
        return isinstance(value, float | np.floating)
    root = value
    while isinstance(root.base, np.ndarray):
        root = root.base
    return value.dtype.kind == "f" and type(root.base).__name__ != "PyCapsule"


def _same(one: Result, other: Result, tolerance: float = 0) -> bool:
    first, second = np.hstack(one), np.hstack(other)
    return first.shape == second.shape and np.allclose(first, second, tolerance, tolerance)


def _quaternions(model: Any) -> tuple[tuple[int, int], ...]:
    skipped = {int(mujoco.mjtJoint.mjJNT_FREE): 3, int(mujoco.mjtJoint.mjJNT_BALL): 0}
    joints = np.column_stack([model.jnt_type, model.jnt_qposadr, model.jnt_dofadr]).tolist()
    return tuple((q + skipped[kind], v + skipped[kind]) for kind, q, v in joints if kind in skipped)
