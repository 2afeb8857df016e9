"""A private copy of an environment that runs on MuJoCo."""

import copy
import functools
from typing import Any

import mujoco
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.sandbox import contents
from gym_newton_refine.sandbox.copying import NOT_KNOWN, Sandbox
from gym_newton_refine.sandbox.stand_ins import SILENT, Kind, kind_of, package_of
from gym_newton_refine.simulators.memory import read_memory, write_memory
from gym_newton_refine.simulators.mujoco.formulas import Formula, formula_of
from gym_newton_refine.simulators.mujoco.library import check_version, data_copier
from gym_newton_refine.simulators.mujoco.parts import Parts, arrays_of
from gym_newton_refine.simulators.simulator import Simulator

_OUTPUT = ("mjr_", "mjv_", "mj_save", "mj_print", "mju_writeLog", "set_mj", "Mjr", "Mjv")
_ASSETS = ("tex_", "mesh_", "skin_", "bvh_", "oct_")  # a model's large arrays, which no step sets


class MujocoSimulator(Simulator):
    """The state vector is (qpos, qvel, act) of the environment's nearest data, then the memory."""

    engine = "mujoco"

    def save(self) -> Any:
        for data, _, spare in self._datas:
            self._copy_data(spare, data.model, data)
        return super().save()

    def restore(self, saved: Any = None) -> None:
        super().restore(saved)
        for data, original, spare in self._datas:
            self._copy_data(data, data.model, original if saved is None else spare)
        for counts in self._warnings:
            counts.fill(1)  # MuJoCo only writes its log file for the first of each kind

    @property
    def sizes(self) -> tuple[int, int, int]:
        model = self._datas[0][0].model if self._datas else None
        return (0, 0, 0) if model is None else (model.nq, model.nv, model.na)

    @property
    def quaternions(self) -> tuple[tuple[int, int], ...]:
        if not self._datas:
            return ()
        skipped = {int(mujoco.mjtJoint.mjJNT_FREE): 3, int(mujoco.mjtJoint.mjJNT_BALL): 0}
        model = self._datas[0][0].model
        joints = np.column_stack([model.jnt_type, model.jnt_qposadr, model.jnt_dofadr]).tolist()
        return tuple((q + skipped[k], v + skipped[k]) for k, q, v in joints if k in skipped)

    def read_state(self, state: Array) -> None:
        for field, place in self._fields:
            state[place] = field
        if self.memory:
            read_memory(self.env, self.memory, state[place.stop :])

    def place(self, state: Array) -> None:
        """This also brings what MuJoCo derives from the state up to date."""
        for field, place in self._fields:
            field[:] = state[place]
        if self.memory:
            write_memory(self.env, self.memory, state[place.stop :])
        data = self._datas[0][0]
        mujoco.mj_forward(data.model, data)

    def formula_for(self, original: Any, actions: list[Array]) -> Formula | None:
        """Another version of Gymnasium, or a patched instance, may compute something else."""
        if (formula := formula_of(original)) is None:
            return None

        def outcome(action: Array, before: Any) -> list[Any]:
            return list(formula.outcome(formula.read(self.env), action.astype(float), before))

        observation = np.empty(formula.outcome.numel_out(0))
        for action in actions:
            before = outcome(action, 0)[3]
            if (result := self.step(action, observation)) is None:
                return formula if self.error is None else None
            found = np.concatenate([part.full().ravel() for part in outcome(action, before)[:3]])
            if not np.allclose(found, np.r_[observation, result], 1e-5, 1e-5):
                return None
        return formula

    def _copy(self, env: Any) -> None:
        check_version()
        self._parts, self._copy_data = Parts(env), data_copier()
        self._datas: list[tuple[Any, Any, Any]] = []  # the copy's, the original, and a spare one
        super()._copy(env)
        order = [id(each) for each in self._parts.structures]
        self._datas.sort(key=lambda each: [*order, id(each[1])].index(id(each[1])))
        self._warnings = [data.warning.number for data, *_ in self._datas]
        self._quiet = np.ones_like(self._warnings).tobytes()
        ends = np.cumsum([0, *self.sizes]).tolist()
        fields = [getattr(d, n) for d, *_ in self._datas[:1] for n in ("qpos", "qvel", "act")]
        self._fields = list(zip(fields, map(slice, ends, ends[1:]), strict=False))

    def _follow(self, env: Any) -> None:
        count = len(self._datas)
        super()._follow(env)
        if len(self._datas) > count:  # as a reset may build the model anew
            self._copy(env)

    def _is_sound(self) -> bool:
        return b"".join(map(np.ndarray.tobytes, self._warnings)) == self._quiet

    def _copy_of(self, sandbox: Sandbox, value: Any) -> Any:
        if recipe := self._parts.recipe(value):
            make, (structure, *arguments) = recipe
            return sandbox.like(value, make(sandbox.copy(structure), *arguments), is_view=True)
        if isinstance(value, mujoco.MjModel):
            return _copy_model(sandbox, value)
        if isinstance(value, mujoco.MjData):
            model = sandbox.copy(value.model)
            self._datas.append((data := mujoco.MjData(model), value, mujoco.MjData(model)))
            self._copy_data(data, model, value)
            return data
        named = value if isinstance(value, type) or type(value) is type(len) else type(value)
        module = getattr(named, "__module__", "")
        if package_of(module) != "mujoco" or kind_of(module) is Kind.OUTPUT:
            return NOT_KNOWN
        if named.__name__.lstrip("_").startswith(_OUTPUT):
            return SILENT
        if named is value or hasattr(named, "__members__"):  # a function, class or enumeration
            return value
        return value.copy() if named.__name__ == "MjSpec" else NOT_KNOWN

    def _access_to(self, value: Any) -> contents.Access | None:
        return _options() if isinstance(value, mujoco.MjOption) else contents.access_to(value)


def _copy_model(sandbox: Sandbox, model: Any) -> Any:
    """Its numbers are followed like any others, since a step or the user may change them."""
    private = copy.copy(model)
    fields = zip(arrays_of(model).items(), arrays_of(private).values(), strict=True)
    sandbox.made += [(a, b) for (name, a), b in fields if not name.startswith(_ASSETS)]
    sandbox.keep(model.opt, private.opt)
    return private


@functools.cache
def _options() -> contents.Access:
    options = mujoco.MjOption()
    names = (name for name in dir(options) if not name.startswith("_"))
    return contents.by_attributes(*(n for n in names if type(getattr(options, n)) in (int, float)))
