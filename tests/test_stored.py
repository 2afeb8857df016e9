"""What users stored with a release must open in every later one."""

import json
import pickle
from pathlib import Path

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from support import double_integrator, linear
from test_traced_tasks import AGENT, EXACT, Cart, best_first_push

from gym_newton_refine import Evaluation, NewtonRefine, Refiner, Status, Task

STORED = Path(__file__).parent / "stored"


def test_pickles_of_format_1():
    stored = pickle.loads((STORED / "objects-1.pkl").read_bytes())
    # The policy is tanh(-x - 2v), after dividing the observation by 2.
    assert stored["policy"].predict([1.0, 0.5])[0] == pytest.approx(np.tanh(-1))
    assert float(stored["task"].problem.stage_cost([3, 0], 2, [1], [0.3])) == 4
    result = Refiner(stored["task"], stored["policy"]).refine([0.0, 0.0])
    assert result.states.shape == (21, 2) and result.states[:, 1].max() == pytest.approx(
        0.3, abs=0.02
    )
    assert stored["refinement"].status is Status.REFINED and stored[
        "refinement"
    ].controls.shape == (20, 1)
    assert stored["check"].ok and stored["evaluation"].difference()[0] == 1.5


def test_pickles_of_format_2():
    stored = pickle.loads((STORED / "objects-2.pkl").read_bytes())
    task = stored["task"]
    assert task.settings == {"tail": 5} and task.problem.replace(dt=0.2).substeps == 2
    result = Refiner(task, start="previous").refine([0.0, 0.0])
    assert result.states[:, 1].max() == pytest.approx(0.3, abs=0.01)
    assert result.action[0] == pytest.approx(2 * result.action[1], abs=1e-3)
    assert stored["refinement"].status is Status.LIMIT_BROKEN and "a hint" in str(stored["check"])


def test_pickles_with_rates_and_estimates():
    stored = pickle.loads((STORED / "objects-3.pkl").read_bytes())
    refiner = Refiner(stored["task"], start="previous")
    assert refiner.refine([5.0, 0.0]).action[0] == pytest.approx(-0.25, abs=0.01)
    assert stored["task"].problem.rate_weights == [2] and refiner.estimate.delay == 1
    assert stored["check"].reference_shift == -1 and not stored["check"].ok
    assert str(stored["evaluation"].estimates[0]) == "delay 1 step, lag 42 ms, control 0 at 90%"


def test_pickles_with_a_runs_context():
    stored = pickle.loads((STORED / "objects-4.pkl").read_bytes())
    policy = stored["policy"]
    assert policy.predict([1.0, 0.5])[0] == pytest.approx(np.tanh([[-2]]))
    assert str(policy.context) == "g=4.0, TimeFeatureWrapper, VecFrameStack of 2 frames"
    assert policy.context.traces.presumed and stored["path"].snapshot is policy
    assert float(
        stored["task"].problem.replace(dt=0.2).dynamics([0, 1], 0, [], [])[0]
    ) == pytest.approx(0.2)


@pytest.mark.usefixtures("elsewhere")
def test_pickles_of_a_simulators_task_a_critic_and_tuned_settings():
    pytest.importorskip("mujoco")
    stored = pickle.loads((STORED / "objects-5.pkl").read_bytes())
    policy, tuned = stored["policy"], stored["tuned"]
    assert policy.critic(np.ones((1, 4)), None) == 3 * -4 and policy.discount == 0.9
    assert tuned == {"horizon": 3} and tuned.evaluation.seeds == [3, 4]
    env = NewtonRefine(gym.make("InvertedPendulum-v5"), policy, stored["task"], **tuned)
    env.reset(seed=0)
    assert env.step([2.0])[4]["refine"]["applied"] <= 0.5


def test_a_pickled_spec_with_a_policy_on_the_slow_path():
    stored = pickle.loads((STORED / "objects-6.pkl").read_bytes())
    assert stored["policy"].predict([1.0, 0.5, 1.0])[0] == pytest.approx([-3])
    env = gym.make(stored["spec"])
    env.reset(seed=0)
    *_, info = env.step(np.zeros(1, np.float32))
    assert isinstance(env, NewtonRefine) and env.plan.controls.shape == (8, 1)
    assert info["refine"]["applied"] == pytest.approx(stored["applied"], abs=0.2)


@pytest.mark.usefixtures("elsewhere")
def test_pickles_of_a_simulators_task_in_format_2_and_an_estimate():
    pytest.importorskip("mujoco")
    stored = pickle.loads((STORED / "objects-7.pkl").read_bytes())
    task, policy = stored["task"], pickle.loads((STORED / "objects-5.pkl").read_bytes())["policy"]
    assert isinstance(task, Task) and task.horizon == 3 and task.parameters == [0.5]
    env = NewtonRefine(gym.make("InvertedPendulum-v5"), policy, task)
    env.reset(seed=0)
    assert env.step([2.0])[4]["refine"]["applied"] <= 0.5
    assert str(stored["estimate"]) == "delay 2 steps"


@pytest.mark.usefixtures("elsewhere")
def test_pickles_of_tasks_on_a_copy():
    pytest.importorskip("mujoco")
    stored = pickle.loads((STORED / "objects-10.pkl").read_bytes())
    pendulum = gym.make("InvertedPendulum-v5")
    env = NewtonRefine(pendulum, linear([[0.0, 1.0, 0.0, 0.0]]), stored["compiled"], tail=2)
    pendulum.unwrapped.frame_skip = 3
    env.reset(seed=0)
    assert env.step([2.0])[4]["refine"]["applied"] <= 0.5
    assert env.plan.states[1] == pytest.approx(pendulum.unwrapped.state_vector())
    env = NewtonRefine(Cart(), AGENT, stored["plain"], tail=2)
    env.reset(seed=0)
    assert env.step([0.0])[0] == pytest.approx(env.plan.states[1])


def test_a_pickled_problem_with_an_ending_and_a_terminal_constraint():
    problem = pickle.loads((STORED / "objects-8.pkl").read_bytes())["problem"].replace(dt=0.2)
    assert [float(problem.terminates([x, 0], [], [])) for x in (1, 3)] == [0, 1]
    result = Refiner(problem, start="previous", horizon=10).refine([0.0, 0.0])
    assert result.states[-1, 1] == pytest.approx(0.5, abs=0.02)


def test_pickles_and_json_of_a_traced_task():
    stored, cart = pickle.loads((STORED / "objects-9.pkl").read_bytes()), Cart(mass=2.0)
    env = NewtonRefine(cart, AGENT, stored["task"], **EXACT)
    env.reset(seed=0)
    expected = best_first_push(cart, 10)
    assert env.step([0.0])[4]["refine"]["applied"] == pytest.approx([expected], abs=2e-3)
    assert stored["check"].unseen == ("heat", "the future of tolls[:]")
    assert (
        stored["evaluation"].unseen
        == Evaluation.load(STORED / "evaluation-3.json").unseen
        == ("heat",)
    )


def test_a_pickled_identification():
    found = pickle.loads((STORED / "objects-11.pkl").read_bytes())["identification"]
    assert found.helps and found.parameters == pytest.approx({"gain": 0.7}) and found.delay == 1
    assert "last quarter" in str(found) and found.errors["fitted"].shape == (21, 1)
    assert Refiner(found.task, start="previous").estimate.delay == 1


def test_a_task_that_this_casadi_cannot_read_names_the_version_it_needs(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ca, "__version__", "9.1.0")
        patch.setattr(ca.Function, "serialize", lambda _: "jhpnnagiieahaaaazzzz")
        later = pickle.dumps(Task(double_integrator()))
    with pytest.raises(ValueError, match=r"stored with CasADi 9\.1\.0.*casadi==9\.1\.0"):
        pickle.loads(later)


def test_json_of_format_2(tmp_path):
    evaluation = Evaluation.load(STORED / "evaluation-2.json")
    assert "delay 1 step, lag 42 ms, control 0 at 90%" in str(evaluation)
    evaluation.save(tmp_path / "again.json")
    assert Evaluation.load(tmp_path / "again.json").estimates == evaluation.estimates


def test_json_of_format_1(tmp_path):
    evaluation = Evaluation.load(STORED / "evaluation-1.json")
    assert evaluation.seeds == [3, 4] and evaluation.difference()[0] == 1.5
    evaluation.save(tmp_path / "again.json")
    assert str(Evaluation.load(tmp_path / "again.json")) == str(evaluation)


def test_the_settings_that_tune_saved_in_format_1():
    settings = json.loads((STORED / "tuned-1.json").read_text())["settings"]
    refiner = Refiner(double_integrator(), start="previous", engine="reference", **settings)
    assert len(refiner.refine([1.0, 0.0]).controls) == settings["horizon"]


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    content = json.loads((STORED / "evaluation-1.json").read_text())
    (tmp_path / "later.json").write_text(json.dumps({**content, "format_version": 99}))
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        Evaluation.load(tmp_path / "later.json")

    problem = double_integrator()
    with monkeypatch.context() as patch:
        patch.setattr(type(problem), "_FORMAT", 99)
        later = pickle.dumps(problem)
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        pickle.loads(later)


def test_a_damaged_file_is_named(tmp_path):
    (tmp_path / "cut.json").write_text((STORED / "evaluation-1.json").read_text()[:80])
    with pytest.raises(ValueError, match="is damaged"):
        Evaluation.load(tmp_path / "cut.json")


def test_a_task_with_sensors_and_an_estimate_with_trust():
    stored = pickle.loads((STORED / "objects-12.pkl").read_bytes())
    assert stored["task"].sensors == (0,) and stored["task"].replace(horizon=5).sensors == (0,)
    for evaluation in (stored["evaluation"], Evaluation.load(STORED / "evaluation-4.json")):
        assert str(evaluation.estimates[0]) == "x[1] at 80% pace, trust 50%"
    (older, *_) = pickle.loads((STORED / "objects-3.pkl").read_bytes())["evaluation"].estimates
    assert older.trust == 1 and older.paces == ()
    assert pickle.loads((STORED / "objects-1.pkl").read_bytes())["task"].sensors is None


@pytest.mark.filterwarnings("ignore:The actions passed")
def test_pickles_of_a_wrapper_a_refiner_and_policies_of_any_graph():
    """A build of another day does not read the warm starts, so those steps start afresh."""
    stored = pickle.loads((STORED / "objects-13.pkl").read_bytes())
    x = np.array([0.3, -0.2, 0.1], np.float32)
    assert stored["residual"].predict(x)[0] == pytest.approx([np.tanh(0.2) + 0.3])
    assert stored["function"].predict(x)[0] == pytest.approx([0.3])
    applied = stored["wrapper"].step(np.zeros(1, np.float32))[4]["refine"]["applied"]
    assert applied == pytest.approx(stored["applied"], abs=0.1)
    result = stored["refiner"].refine([0.9, -0.1])
    assert result.iterations <= 20 and result.action == pytest.approx(stored["action"], abs=0.02)
