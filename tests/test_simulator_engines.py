"""Box2D, and other people's packages, as simulators."""

import importlib

import gymnasium as gym
import numpy as np
import pytest
from support import random_policy

from gym_newton_refine import NewtonRefine, check_task, find_task

pytestmark = pytest.mark.filterwarnings("ignore", "error:The environment")
Box2D = pytest.importorskip("Box2D")


class Bumper(Box2D.b2ContactListener):
    def __init__(self, env):
        super().__init__()
        self.env = env

    def BeginContact(self, contact):
        for body in (contact.fixtureA.body, contact.fixtureB.body):
            if body.userData is not None:
                body.userData["hits"] += 1


class Buggy(gym.Env):
    """A wheel on a spring drives a box over a chain of ground, into crates that then vanish."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.world = world = Box2D.b2World(gravity=(0, -10), contactListener=Bumper(self))
        ground = [(-9, 0), (1, 0), (3, self.np_random.uniform(0, 0.2)), (30, 0)]
        world.CreateStaticBody(shapes=Box2D.b2ChainShape(vertices_chain=ground))
        self.box = world.CreateDynamicBody(position=(0, 0.8), fixedRotation=True)
        self.box.CreatePolygonFixture(box=(0.6, 0.2), density=1)
        wheel = world.CreateDynamicBody(position=(0, 0.35))
        wheel.CreateCircleFixture(radius=0.35, density=1, friction=2)
        self.axle = world.CreateWheelJoint(
            bodyA=self.box,
            bodyB=wheel,
            anchor=wheel.position,
            axis=(0, 1),
            enableMotor=True,
            maxMotorTorque=4,
            frequencyHz=5,
        )
        self.crates = [
            world.CreateStaticBody(position=(x, 0.9), userData={"hits": 0}) for x in (1.5, 3)
        ]
        for crate in self.crates:
            crate.CreateCircleFixture(radius=0.2, isSensor=True)
        self.place = self.box.position  # which Box2D keeps up to date
        return self.seen(), {}

    def seen(self):
        return np.array([*self.place, *self.box.linearVelocity, len(self.crates)])

    def step(self, action):
        self.axle.motorSpeed = -12 * float(action[0])
        self.world.Step(0.04, 30, 10)
        hit = [crate for crate in self.crates if crate.userData["hits"]]
        for crate in hit:
            self.crates.remove(crate)
            self.world.DestroyBody(crate)
        return self.seen(), 10.0 * len(hit) + self.box.linearVelocity.x, False, False, {}


def test_a_world_of_ones_own_is_followed_while_its_bodies_come_and_go():
    env = NewtonRefine(Buggy(), random_policy([5, 4, 1]), horizon=2, tail=5)
    (before, _), misses = env.reset(seed=0), []
    for _ in range(45):
        observation, reward, *_ = env.step(np.full(1, 0.7))
        first = env._engine._plans[1].steps[0]
        assert first["reward"] == pytest.approx(reward, abs=0.2)
        misses.append(
            abs(first["observation"] - observation).max() / abs(observation - before).max()
        )
        before = observation
    assert observation[4] == 0 and np.median(misses) < 0.01


def motor():
    return importlib.import_module("gym_electric_motor").make("Cont-CC-PMSM-v0")


@pytest.mark.parametrize(
    ("package", "name"),
    [
        ("Box2D", "LunarLanderContinuous-v3"),
        ("Box2D", "BipedalWalker-v3"),
        ("shimmy", "dm_control/walker-walk-v0"),
        ("gymnasium_robotics", "PointMaze_UMazeDense-v3"),
        ("highway_env", "parking-v0"),
        ("gym_electric_motor", motor),
    ],
)
def test_the_one_line_works_and_leaves_the_episode_as_it_was(package, name, monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "disable")
    pytest.importorskip("dm_control" if package == "shimmy" else package)
    importlib.import_module(package)
    bare, twin = (name() if callable(name) else gym.make(name) for _ in range(2))
    space = bare.observation_space
    policy = random_policy([gym.spaces.flatdim(space), 4, bare.action_space.shape[0]])
    env = NewtonRefine(bare, policy, task := find_task(bare), horizon=2, tail=1)
    env.reset(seed=0), twin.reset(seed=0)
    for _ in range(5):
        observation, reward, *_, info = env.step(np.full(bare.action_space.shape, 0.1))
        expected, paid, *_ = twin.step(info["refine"]["applied"])
        assert not info["refine"]["status"].fallback and reward == paid
        assert (gym.spaces.flatten(space, observation) == gym.spaces.flatten(space, expected)).all()
    if package in ("shimmy", "gymnasium_robotics", "highway_env"):  # which have no noise
        assert not check_task(twin, task, steps=5).error.any()


def test_a_lander_at_rest_is_held_up_as_the_real_one_is():
    from gymnasium.envs.box2d.lunar_lander import heuristic

    env = NewtonRefine(
        gym.make("LunarLanderContinuous-v3"),
        random_policy([8, 2]),
        horizon=1,
        tail=0,
        proximity=np.inf,
    )
    (observation, _), has_ended = env.reset(seed=1), False
    while not has_ended:
        observation, reward, has_ended, _, info = env.step(heuristic(env, observation))
        assert not info["refine"]["status"].fallback
    assert reward == 100


def test_pymunk_is_refused_by_name():
    pymunk = pytest.importorskip("pymunk")

    class Swinging(gym.Env):
        observation_space, action_space = Buggy.observation_space, Buggy.action_space

        def reset(self, *, seed=None, options=None):
            self.space = pymunk.Space()

    with pytest.raises(ValueError, match="world of pymunk, which cannot be copied"):
        NewtonRefine(Swinging())
