"""Reading a task, and deriving variants of it."""

import pickle
from pathlib import Path

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from custom_plant import crane_task
from support import actions_of, double_integrator, linear, random_policy, random_task

from gym_newton_refine import NewtonRefine, Problem, Refiner, Task, find_task, load_policy
from gym_newton_refine.engines.native import structs


def plan(task, state, policy=None, **settings):
    start = "policy" if policy else "previous"
    return Refiner(task, policy, start=start, **settings).refine(state).controls


def test_replacing_nothing_changes_nothing(quadrotor, agent):
    task = find_task(quadrotor)
    twin = pickle.loads(pickle.dumps(task))
    twin = twin.replace(problem=twin.problem.replace())
    np.testing.assert_array_equal(
        *(actions_of(NewtonRefine(quadrotor, agent, each), agent) for each in (task, twin))
    )


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_replaced_problem_is_the_one_built_with_those_arguments(kind):
    x, u = kind.sym("x", 2), kind.sym("u")
    given = {"ode": [x[1], u], "dt": 0.1, "residual": [x, u], "control_bounds": (-1, 1)}
    for changes in (
        {"dt": 0.3},
        {"residual": [x, 3 * u], "terminal_cost": x[0] ** 2},
        {"control_bounds": None, "constraints": -x[1] - 0.2},
    ):
        np.testing.assert_allclose(
            plan(Problem(x, u, **given).replace(**changes), [2, 0]),
            plan(Problem(x, u, **given | changes), [2, 0]),
            atol=1e-9,
        )
    euler = Problem(x, u, **given).replace(next_state=x + ca.vertcat(x[1], u))
    assert euler.dynamics([0, 1], 2, [], []).full().ravel().tolist() == [1, 3]


def test_the_built_in_task_can_be_read_and_extended(quadrotor, agent):
    task = find_task(quadrotor)
    observation, _ = quadrotor.reset(seed=0)
    state = task.state(observation)
    seen = task.observation(state, task.reference[0], []).full().ravel()
    np.testing.assert_allclose(seen, observation, atol=1e-6)
    assert task.periodic and float(task.action(task.control([0.3] * 4))[0]) == pytest.approx(0.3)

    task.reference[:] = 0  # a copy
    old, heading = task.problem, ca.SX.sym("heading")
    problem = old.replace(
        parameters=heading, residual=[old.arguments["residual"], 10 * (old.x[8] - heading)]
    )
    env = NewtonRefine(quadrotor, agent, task.replace(problem=problem, parameters=[0.4]))
    actions_of(env, agent, steps=100)
    assert env.plan.states[0, 8] == pytest.approx(0.4, abs=0.05) and task.reference.any()


def test_the_maps_that_were_left_out_follow_the_new_arguments():
    task = Task(double_integrator(), control=lambda action: 2 * action)
    assert float(task.replace(control=lambda action: 4 * action).action(1)) == 0.25
    with pytest.raises(ValueError, match="give its inverse"):
        task.replace(control=ca.tanh)
    wider = Task(double_integrator()).replace(
        problem=random_task(3, 2).problem, reference=np.zeros(3), parameters=[0, 1]
    )
    assert wider.state([1, 2, 3]).full().ravel().tolist() == [1, 2, 3]


def test_shown_and_stored_parameters_survive():
    task = crane_task().constrain(lambda x, u, p: u - p, parameters=[0.5]).replace(horizon=7)
    shown = task.shown_parameters([0, 0, 0, 0, 1.5], task.parameters)
    assert shown.full().ravel().tolist() == [1.5, 0.5] and task.horizon == 7


def test_a_task_has_default_settings_and_a_call_overrides_them():
    task, policy = Task(double_integrator()), load_policy(linear([[-0.5, -1.0]]))
    shy = task.replace(settings={"proximity": 3.0})
    for ours, theirs in (({}, {"proximity": 3.0}), ({"proximity": 0}, {})):
        np.testing.assert_array_equal(
            plan(shy, [1, 0], policy, **ours), plan(task, [1, 0], policy, **theirs)
        )
    assert plan(shy, [1, 0], policy)[0] != plan(task, [1, 0], policy)[0]
    assert find_task(gym.make("MountainCarContinuous-v0")).settings == {"keep_plan": True}


@pytest.mark.parametrize(
    ("terminal", "own", "given", "expected"),
    [
        (True, {}, {}, None),
        (False, {}, {}, True),
        (False, {"keep_plan": False}, {}, False),
        (True, {"keep_plan": True}, {"keep_plan": None}, True),
        (True, {"keep_plan": True}, {"max_iterations": 1}, False),
        (False, {}, {"line_search": False, "keep_plan": True}, True),
    ],
)
def test_who_decides_on_the_previous_plan(terminal, own, given, expected):
    problem = double_integrator() if terminal else double_integrator(terminal_residual=None)
    refiner = Refiner(Task(problem, settings=own), engine="reference", **given)
    assert refiner._controller.settings.keep_plan is expected


def test_mistakes_are_named():
    task = crane_task()
    for attempt, message in (
        (lambda: task.replace(horizn=3), "Did you mean horizon"),
        (lambda: task.problem.replace(residuals=0), "Did you mean residual"),
        (lambda: task.replace(settings={"tale": 3}), "Did you mean tail"),
        (lambda: task.replace(settings={"tail": -1}), "tail must be"),
        (lambda: task.replace(settings={"horizon": 3}), "Pass horizon= to the Task"),
        (lambda: task.replace(settings="tail"), "must be a dict"),
        (lambda: task.replace(problem=double_integrator()), "observation= was written for longer"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            attempt()


def test_a_task_of_format_1_can_be_replaced_and_stored_again():
    stored = pickle.loads((Path(__file__).parent / "stored" / "objects-1.pkl").read_bytes())
    task, policy = stored["task"], stored["policy"]
    again = pickle.loads(pickle.dumps(task.replace(problem=task.problem.replace())))
    np.testing.assert_array_equal(plan(again, [0, 0], policy), plan(task, [0, 0], policy))
    assert stored["check"].hints == ()
    slower = task.replace(parameters=[0.1])
    assert Refiner(slower, policy).refine([0, 0]).states[:, 1].max() < 0.11


def test_a_structure_that_differs_from_the_cs_does_not_load(monkeypatch):
    swapped = np.dtype([(name, float) for name in reversed(structs.LINK.names)])
    monkeypatch.setattr(structs, "LINK", swapped)
    with pytest.raises(RuntimeError, match=r"Python has offsetof\(Link"):
        Refiner(double_integrator(), random_policy([2, 1]))
