"""Two simulations of the quadrotor's body, with one interface."""

from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.problem import Problem
from gym_newton_refine.tasks import quadrotor


class OdePhysics:
    """One RK4 step of the controller's own model, with a steady `push` in newtons."""

    def __init__(self, mass: float, push: Array, inertia: Array = quadrotor.INERTIA) -> None:
        x, f = ca.SX.sym("x", 12), ca.SX.sym("f", 4)
        ode = quadrotor.ode(x, f, mass, inertia)
        ode[1:6:2] += push / mass
        self._dynamics = Problem(x, f, ode=ode, dt=quadrotor.DT, cost=0).dynamics
        self._state = np.zeros(12)

    def place(self, state: Array) -> None:
        self._state[:] = state

    def advance(self, thrusts: Array) -> Array:
        # A buffer skips CasADi's argument conversion, which is most of a call. It is not kept, as
        # the environment could then not be copied.
        (buffer, evaluate), after = self._dynamics.buffer(), np.empty(12)
        thrusts = np.ascontiguousarray(thrusts, float)
        buffer.set_arg(0, self._state.data)
        buffer.set_arg(1, thrusts.data)
        buffer.set_res(0, after.data)
        evaluate()
        self._state[:] = after
        return after

    def close(self) -> None:
        pass


class PyBulletPhysics:
    """safe-control-gym's plant: an undamped rigid body in PyBullet, stepped at 1 kHz."""

    SUBSTEPS = 20
    LEVER = 0.028  # safe-control-gym's URDF rounds the model's 0.02807

    def __init__(self, mass: float, push: Array) -> None:
        try:
            import pybullet
        except ImportError as error:
            raise ImportError(
                "physics='pybullet' needs PyBullet. Run `pip install pybullet`, or use "
                "physics='ode'."
            ) from error
        self._bullet: Any = pybullet
        self._client = {"physicsClientId": pybullet.connect(pybullet.DIRECT)}
        pybullet.setGravity(*(push / mass - [0, 0, quadrotor.GRAVITY]), **self._client)
        pybullet.setTimeStep(quadrotor.DT / self.SUBSTEPS, **self._client)
        self._body = pybullet.createMultiBody(mass, **self._client)
        undamped = {"linearDamping": 0, "angularDamping": 0, **self._client}
        inertia = quadrotor.INERTIA.tolist()
        pybullet.changeDynamics(self._body, -1, localInertiaDiagonal=inertia, **undamped)

    def place(self, state: Array) -> None:
        bullet, body, client = self._bullet, self._body, self._client
        attitude = bullet.getQuaternionFromEuler(state[6:9])
        bullet.resetBasePositionAndOrientation(body, state[0:6:2], attitude, **client)
        bullet.resetBaseVelocity(body, state[1:6:2], self._rotation(attitude) @ state[9:], **client)

    def advance(self, thrusts: Array) -> Array:
        bullet, body, client = self._bullet, self._body, self._client
        force, torque = (0, 0, thrusts.sum()), quadrotor.torques(thrusts, self.LEVER)
        for _ in range(self.SUBSTEPS):
            bullet.applyExternalForce(body, -1, force, (0, 0, 0), bullet.LINK_FRAME, **client)
            bullet.applyExternalTorque(body, -1, torque, bullet.LINK_FRAME, **client)
            bullet.stepSimulation(**client)
        position, attitude = bullet.getBasePositionAndOrientation(body, **client)
        velocity, spin = bullet.getBaseVelocity(body, **client)
        state = np.empty(12)
        state[0:6:2], state[1:6:2] = position, velocity
        state[6:9] = bullet.getEulerFromQuaternion(attitude)
        state[9:] = self._rotation(attitude).T @ spin
        return state

    def close(self) -> None:
        if self._client:  # PyBullet reuses client numbers, so disconnect only once
            self._bullet.disconnect(**self._client)
            self._client = {}

    def _rotation(self, attitude: Any) -> Array:
        return np.reshape(self._bullet.getMatrixFromQuaternion(attitude), (3, 3))
