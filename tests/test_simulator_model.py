"""A MuJoCo environment's private copy, and its compiled form, against the environment itself."""

import collections
import pickle
import threading
import types
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import SAC
from support import linear, random_policy

from gym_newton_refine import NewtonRefine, check_task, find_task
from gym_newton_refine.simulators.ascent import Linearization, ascent, limited_step
from gym_newton_refine.simulators.dynamics import Weights

mujoco = pytest.importorskip("mujoco")
from tugboat import Tugboat  # noqa: E402

from gym_newton_refine.simulators.mujoco.library import data_copier  # noqa: E402

pytestmark = [
    pytest.mark.usefixtures("elsewhere"),
    pytest.mark.filterwarnings("ignore:.*is out of date", "error::UserWarning:gym_newton_refine"),
]
NAMES = "Ant HalfCheetah Hopper Humanoid HumanoidStandup InvertedDoublePendulum InvertedPendulum"
NAMES = [*NAMES.split(), "Pusher", "Reacher", "Swimmer", "Walker2d"]
OPTIONS = [
    ("Ant-v4", {"use_contact_forces": True, "terminate_when_unhealthy": False}),
    ("Ant-v5", {"include_cfrc_ext_in_observation": False, "main_body": 2, "frame_skip": 2}),
    ("Hopper-v5", {"exclude_current_positions_from_observation": False, "healthy_reward": 3}),
    ("Humanoid-v5", {"include_cinert_in_observation": False, "contact_cost_weight": 1e-3}),
    ("Reacher-v5", {"reward_dist_weight": 3, "reward_control_weight": 0.1}),
    ("Walker2d-v4", {"forward_reward_weight": 2, "healthy_z_range": (1.2, 2)}),
]
EVERY = [(f"{name}-v{version}", {}) for name in NAMES for version in (4, 5)]
EVERY.remove(("Pusher-v4", {}))  # which Gymnasium only builds on MuJoCo 2


@pytest.mark.parametrize(("name", "options"), EVERY + OPTIONS)
def test_each_formula_is_the_environments_own_step(name, options):
    env = gym.make(name, **options)
    formula = find_task(env).blueprint.formula
    env.action_space.seed(0)
    env.reset(seed=1)

    def outcome(action, before):
        entries = formula.read(env.unwrapped)
        return [part.full().ravel() for part in formula.outcome(entries, action, before)]

    for _ in range(60):
        action = env.action_space.sample().astype(float)
        before = outcome(action, 0)[3]
        observation, reward, terminated, *_ = env.step(action)
        found = np.concatenate(outcome(action, before)[:3])
        np.testing.assert_allclose(found, np.r_[observation, reward, terminated], atol=1e-9)


def loaded(name, engine, seed=0):
    """An environment some way into an episode, and the dynamics that have loaded it."""
    env = Tugboat() if name == "Tugboat" else gym.make(f"{name}-v5")
    policy = random_policy([env.observation_space.shape[0], 8, env.action_space.shape[0]])
    dynamics = NewtonRefine(env, policy, engine=engine)._engine.dynamics
    env.reset(seed=seed)
    env.action_space.seed(seed)
    for _ in range({"Ant": 25, "Humanoid": 12}.get(name, 2)):  # until they touch the ground
        env.step(0.2 * env.action_space.sample())
    dynamics.load(env.unwrapped, 0, 0, None)
    return env, dynamics, 0.3 * env.action_space.sample()


CHECKED = "Ant Humanoid Reacher Pusher InvertedPendulum InvertedDoublePendulum".split()
PATHS = [(name, "native") for name in CHECKED] + [("Ant", "reference"), ("Tugboat", "native")]


@pytest.mark.parametrize(("name", "engine"), PATHS)
def test_a_rollout_is_what_the_environment_then_does(name, engine):
    env, dynamics, action = loaded(name, engine)
    is_compiled = type(dynamics).__name__ == "CompiledDynamics"
    assert is_compiled == (engine == "native" and name != "Tugboat")
    weights = Weights(0.9 ** np.arange(6), np.zeros(6))
    found, total = dynamics.roll_out(action, np.zeros((2, 1, dynamics.nu)), weights)[1], 0
    for k, step in enumerate(found.steps):
        observation, reward, terminated, *_ = env.step(step["action"].astype(np.float32))
        np.testing.assert_allclose(step["observation"], observation, atol=1e-12)
        assert step["reward"] == pytest.approx(reward, abs=1e-6) and step["ending"] == terminated
        total += 0.9**k * reward
    assert (k == 5 or terminated) and found.value == pytest.approx(total, abs=1e-5)


@pytest.mark.parametrize(("name", "engine"), PATHS)
def test_the_jacobian_predicts_small_perturbations(name, engine, request):
    if name == "Ant" and mujoco.__version__ == "3.1.0":
        request.applymarker(
            pytest.mark.xfail(reason="on this MuJoCo, one of the states is 36% off")
        )
    errors = [error_of_jacobian(*loaded(name, engine, seed)) for seed in range(3)]
    assert max(errors) < 0.02, errors


def error_of_jacobian(env, dynamics, action):
    """Against MuJoCo's own arithmetic on positions, and the environment's own step."""
    plant, nv = env.unwrapped, env.unwrapped.model.nv
    weights = Weights(np.ones(1), np.zeros(1))
    (rollout,) = dynamics.roll_out(action, np.zeros((1, 1, dynamics.nu)), weights)
    rollout.inputs = rollout.steps["observation"].copy()  # even if that step ends the episode
    F, _, found = dynamics.linearize(rollout, weights)
    move = 1e-6 * np.random.default_rng(0).normal(size=dynamics.nd + dynamics.nu)
    move[2 * nv + plant.model.na : dynamics.nd] = 0
    predicted = move / dynamics.units @ F[0]

    start, after = pickle.dumps(plant.data), []
    for scale in (0, 1):
        data_copier()(plant.data, plant.model, pickle.loads(start))
        mujoco.mj_integratePos(plant.model, plant.data.qpos, move[:nv], scale)
        plant.data.qvel += scale * move[nv : 2 * nv]
        plant.data.act += scale * move[2 * nv :][: plant.model.na]
        observation = plant.step(action + scale * move[dynamics.nd :])[0]
        after.append((plant.data.qpos.copy(), np.r_[plant.data.qvel, plant.data.act], observation))
    change = np.r_[np.zeros(nv), after[1][1] - after[0][1]]
    mujoco.mj_differentiatePos(plant.model, change[:nv], 1, after[0][0], after[1][0])
    ours = np.r_[predicted[: len(change)], move @ found.slopes(found.steps["observation"])[0]]
    real = np.r_[change, after[1][2] - after[0][2]]
    return np.linalg.norm(ours - real) / np.linalg.norm(real)


@pytest.mark.parametrize("name", ["Ant", "Hopper"])
def test_the_two_paths_linearize_the_closed_loop_alike(name):
    env = gym.make(f"{name}-v5")
    model = SAC("MlpPolicy", env, buffer_size=1, policy_kwargs={"net_arch": [24, 24]}, seed=0)
    env.reset(seed=0)
    found, weights = [], Weights(np.array([1, 0.5, 0.2]), np.array([0, 0.5, 0.6]))
    for engine in ("native", "reference"):
        dynamics = NewtonRefine(env, model, engine=engine)._engine.dynamics
        dynamics.load(env.unwrapped, 0, 0, None)
        corrections = np.full((1, 3, dynamics.nu), 0.05)
        (rollout,) = dynamics.roll_out(np.ones(dynamics.nu), corrections, weights)
        found.append((rollout.value, *dynamics.linearize(rollout, weights)[:2]))
    for ours, theirs in zip(*found, strict=True):
        assert np.linalg.norm(ours - theirs) < 1e-3 * np.linalg.norm(theirs)


def test_what_a_shaped_reward_remembers_is_a_state():
    assert dict(find_task(Tugboat()).blueprint.memory) == {"distance": ()}


def test_a_patched_standard_environment_runs_its_own_code():
    env = gym.make("InvertedPendulum-v5")
    plant = env.unwrapped
    plant._get_obs = lambda: 2 * plant.state_vector()
    assert find_task(env).blueprint.formula is None and check_task(env, steps=20).ok


@pytest.mark.parametrize("make", [lambda: gym.make("Hopper-v5"), Tugboat])
def test_the_users_environment_is_never_touched(make):
    env = NewtonRefine(bare := make(), horizon=3, tail=2)
    env.set_policy(
        policy := random_policy([bare.observation_space.shape[0], 8, bare.action_space.shape[0]])
    )
    steps, twin = [env.reset(seed=0)], make()
    twin.reset(seed=0)
    for _ in range(10):
        steps.append(env.step(policy.predict(steps[-1][0])[0]))
        observation, reward, *_ = twin.step(steps[-1][4]["refine"]["applied"])
        assert np.array_equal(observation, steps[-1][0]) and reward == steps[-1][1]
    np.testing.assert_array_equal(env.reset()[0], twin.reset()[0])


class Leaky(Tugboat):
    def step(self, action):
        return super().step(action + 0.1 * np.random.normal(size=2))


class Wearing(Tugboat):
    def step(self, action):
        self.model.dof_damping[:2] *= 1.01
        return super().step(action)


class Noisy(Tugboat):
    def step(self, action):
        return super().step(action + 0.1 * self.np_random.normal(size=2))


class Scripted(Tugboat):
    def step(self, action):
        return super().step(action + np.zeros((30, 2))[self.steps])


def test_a_rollout_stops_where_the_environment_ends_its_own_episode():
    env = NewtonRefine(Scripted(), policy := random_policy([13, 8, 2]), horizon=1, tail=5)
    observation, _ = env.reset(seed=0)
    for _ in range(30):
        observation, *_, info = env.step(policy.predict(observation)[0])
        assert not info["refine"]["status"].fallback


class Locked(Tugboat):
    def __init__(self):
        super().__init__()
        self.lock, self.viewer = threading.Lock(), None

    def step(self, action):
        with self.lock:
            if self.viewer is not None or self.mujoco_renderer.viewer is not None:
                self.mujoco_renderer.viewer.add_marker(pos=np.zeros(3))
            return super().step(action)


@pytest.mark.parametrize("kind", [Wearing, Locked])
def test_a_step_may_write_to_its_model_and_look_at_its_viewer(kind):
    assert not check_task(kind(), steps=40).error.any()


@pytest.mark.parametrize("kind", [Leaky, Noisy])
def test_a_plan_owes_nothing_to_the_environments_coming_draws(kind):
    env = NewtonRefine(kind(), random_policy([13, 8, 2]), horizon=2, tail=2)
    env.reset(seed=0)
    actions = []
    for seed in (1, 2):
        np.random.seed(seed)
        env.unwrapped.np_random = np.random.default_rng(seed)
        actions.append(env.action(np.zeros(2)))
    assert actions[0].any() and (actions[0] == actions[1]).all()


class Remembering(Tugboat):
    """Its last actions lie in all sorts of containers, and so does one that nothing reads."""

    def reset_model(self):
        self.filter = types.SimpleNamespace(last={"push": (0.0, 0.0)}, unread=0.0)
        self.queue = collections.deque([np.zeros(2, np.float32)] * 2, 2)
        return super().reset_model()

    def step(self, action):
        late, smooth = self.queue[0], 0.5 * np.array(self.filter.last["push"]) + 0.5 * action
        self.queue.append(action)
        self.filter.last["push"], self.filter.unread = tuple(smooth.tolist()), float(action[0])
        return super().step(late + smooth)


def test_floats_in_any_container_are_states_of_the_gradient():
    env = NewtonRefine(Remembering(), random_policy([13, 8, 2]), horizon=6, tail=0)
    memory = env._controller.task.blueprint.memory
    assert set(memory) == {"distance", "queue[0]", "queue[1]", "filter.last['push']"}
    env.reset(seed=0)
    dynamics, weights = env._engine.dynamics, Weights(np.ones(6), np.zeros(6))
    dynamics.load(env.unwrapped, 0, 0, None)

    def slopes():
        moves = np.zeros((2, 6, 2))
        moves[1, 0, 0] = 1e-3
        own, moved = dynamics.roll_out(np.zeros(2), moves, weights)
        F, gradient, _ = dynamics.linearize(own, weights)
        room = (-np.ones((6, 2)), np.ones((6, 2)))
        found = ascent(Linearization(F, gradient, None, None, None, room))[0, 0]
        return found, (moved.value - own.value) / 1e-3

    found, expected = dynamics.repeating(slopes)
    assert found == pytest.approx(expected, rel=0.01)


CHANGES = {
    "time step": lambda plant: setattr(plant.model.opt, "timestep", 0.001),
    "frame skip": lambda plant: setattr(plant, "frame_skip", 2),
    "weight": lambda plant: setattr(plant, "_forward_reward_weight", -1.0),
    "mass": lambda plant: plant.model.body_mass.put(1, 30),
    "option": lambda plant: setattr(plant, "_terminate_when_unhealthy", False),
}


@pytest.mark.filterwarnings("ignore:This HumanoidEnv is not the one")
@pytest.mark.parametrize("engine", ["native", "reference"])
def test_what_changes_after_wrapping_is_followed(engine):
    bare = gym.make("Humanoid-v5")
    env = NewtonRefine(bare, random_policy([348, 8, 17]), engine=engine, horizon=1, tail=0)
    env.reset(seed=0)
    for name, change in CHANGES.items():
        change(bare.unwrapped)
        reward = env.step(np.zeros(17))[1]
        assert env._engine._plans[1].steps["reward"][0] == pytest.approx(reward, abs=1e-6), name
        is_compiled = type(env._engine.dynamics).__name__ == "CompiledDynamics"
        assert is_compiled == (engine == "native" and name != "option")


class Held(gym.Env):
    """It is no MujocoEnv, holds its simulator at arm's length, and builds it at each reset."""

    XML = """<mujoco><worldbody><site name="goal" pos="0 0 {}"/><body><joint type="slide"/>
    <geom size=".1"/></body></worldbody><option gravity="0 0 0" timestep="0.05"/>
    <actuator><general joint="0" ctrlrange="-1 1" gainprm="40"/></actuator></mujoco>"""
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        xml = self.XML.format(self.np_random.uniform(0.3, 0.6)).replace(
            "<joint ", '<joint name="0" '
        )
        data = mujoco.MjData(model := mujoco.MjModel.from_xml_string(xml))
        mujoco.mj_forward(model, data)
        self.parts = {"height": data.qpos[:1], "goal": model.site("goal"), "sim": [model, data]}
        return self.seen(), {}

    def seen(self):
        return np.r_[self.parts["goal"].pos[2] - self.parts["height"], self.parts["sim"][1].qvel]

    def step(self, action):
        self.parts["sim"][1].ctrl[:] = action
        mujoco.mj_step(*self.parts["sim"])
        if reached := abs(self.seen()[0]) < 0.1:
            self.parts["goal"].pos[2] *= -1
        return self.seen(), 5.0 * reached - abs(self.seen()[0]), False, False, {}


def test_mujoco_is_found_wherever_it_is_held_and_a_goal_that_moves_is_followed():
    env = NewtonRefine(Held(), linear([[1.0, -0.5]]), horizon=3, tail=25)
    for seed in range(2):
        (observation, _), rewards = env.reset(seed=seed), []
        sent = pickle.loads(pickle.dumps(find_task(env).read_state(env.unwrapped))).env
        for _ in range(40):
            *_, info = outcome = env.step(np.clip([observation @ [1, -0.5]], -1, 1))
            observation, rewards = outcome[0], [*rewards, outcome[1]]
            assert (env._engine._plans[1].steps["observation"][0] == observation).all()
            assert (sent.step(info["refine"]["applied"])[0] == observation).all()
        assert sum(reward > 0 for reward in rewards) >= 2


def test_a_mujoco_that_cannot_be_used_in_full_says_so(monkeypatch):
    from gym_newton_refine.engines import controller
    from gym_newton_refine.simulators.mujoco import compiled

    monkeypatch.setattr(compiled, "handlers", lambda: None)
    monkeypatch.setattr(controller, "_warned_of_compiler", False)
    monkeypatch.delattr(mujoco, "mj_copyData", raising=False)
    with pytest.warns(UserWarning, match="cannot be called from C.*far slower"):
        assert check_task(NewtonRefine(gym.make("Hopper-v5")).env, steps=5).ok
    monkeypatch.setattr(mujoco, "__version__", "3.0.1")
    with pytest.raises(ValueError, match=r"MuJoCo 3\.0\.1 is too old.*mujoco>=3\.1"):
        find_task(gym.make("Hopper-v5"))


def test_ctrl_c_as_the_threads_start_leaves_none_running():
    env = NewtonRefine(gym.make("Hopper-v5"), random_policy([11, 8, 3]), threads=3)
    env.reset(seed=0)
    dynamics, gather = env._engine.dynamics, env._engine.dynamics.gather

    def interrupted():
        gather()
        raise KeyboardInterrupt

    dynamics.gather = interrupted
    with pytest.raises(KeyboardInterrupt):
        env.step(np.zeros(3))
    helpers = dynamics._team.view(np.intc)[2]  # after the pointer to the loop
    dynamics.gather = gather
    assert helpers == 0 and not env.step(np.zeros(3))[4]["refine"]["status"].fallback


@pytest.mark.parametrize("engine", ["native", "reference"])
@pytest.mark.parametrize("fault", ["speed", "memory"])
def test_a_failing_simulation_gives_a_status_and_no_log_file(engine, fault, tmp_path, capfd):
    bare = gym.make("Hopper-v5")
    env = NewtonRefine(bare, random_policy([11, 8, 3]), engine=engine, horizon=3, tail=30)
    env.reset(seed=0)
    plant = bare.unwrapped
    if fault == "speed":
        plant.data.qvel[:] = 1e12
    else:  # no room for the solver's stack, which is an error rather than a warning
        xml = (
            Path(plant.fullpath)
            .read_text()
            .replace("<worldbody>", '<size memory="2600"/><worldbody>')
        )
        plant.model = mujoco.MjModel.from_xml_string(xml)
        plant.data = mujoco.MjData(plant.model)
    env._engine.proposal[:] = 0.5
    env._engine.step()
    assert env._engine.report[0] == 4 and (env._engine.action == 0.5).all()  # rollout_diverged
    assert not list(tmp_path.iterdir()) and "WARNING" not in "".join(capfd.readouterr())


def random_linearization(rows):
    random, (stages, size, nu) = np.random.default_rng(0), (4, 5, 2)
    F, G = 0.5 * random.normal(size=(stages, size, size)), random.normal(size=(stages, size, rows))
    room = np.full((stages, nu), 1e3)
    weights = np.full((stages, rows), 7.0)
    model = Linearization(
        F, random.normal(size=(stages, size)), 50 + G[:, 0], G, weights, (-room, room)
    )
    responses = []  # of every stage's w, to each correction
    for v in np.eye(stages * nu).reshape(-1, stages, nu):
        z, ws = np.zeros(size), []
        for k in range(stages):
            ws.append(z + np.r_[np.zeros(size - nu), v[k]])
            z = ws[-1] @ F[k]
        responses.append(ws)
    return model, np.array(responses)


def test_the_recursions_agree_with_dense_algebra():
    model, responses = random_linearization(rows=1)
    np.testing.assert_allclose(
        ascent(model).ravel(), np.einsum("vki,ki->v", responses, model.gradient)
    )
    S, wanted = np.einsum("vki,kij->kjv", responses, model.G)[:, 0], np.linspace(0, 1, 8)
    expected = np.linalg.solve(np.eye(8) + 7 * S.T @ S, wanted - 7 * S.T @ model.rows[:, 0])
    np.testing.assert_allclose(limited_step(model, wanted.reshape(4, 2))[0].ravel(), expected)
