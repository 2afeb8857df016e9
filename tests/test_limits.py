"""The default step keeps the limits, in any units, or says that they broke."""

import warnings

import casadi as ca
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import double_integrator, linear

from gym_newton_refine import Problem, Refiner, Status, Task, evaluate, find_task, load_policy
from plants import development
from plants.plant import POLICIES

both_engines = pytest.mark.parametrize("engine", ["native", "reference"])
PUSHY = load_policy(linear([[-1.0, -1.5]]))


def fly(refiner, problem, state, steps):
    """The states that follow, the controls and the statuses, on the problem's own dynamics."""
    rows, statuses = [], set()
    for _ in range(steps):
        result = refiner.refine(state)
        state = problem.dynamics(state, result.action, 0, 0).full().ravel()
        rows.append([*state, *result.action])
        statuses.add(result.status)
    return np.array(rows), statuses


@pytest.mark.parametrize(
    "make", [development.reactor, development.lane_change, development.motor, development.cart_pole]
)
def test_under_any_policy_it_does_nearly_as_well_as_ipopt(make):
    """benchmarks/limits.py has all the plants."""
    plant = make()
    best, _ = plant.fly(plant.ipopt())
    good = plant.policy("good")
    _, alone = plant.fly(lambda x: good.predict(x)[0].clip(*plant.control_bounds))
    assert np.nanmax(alone) > 0.02
    for kind in POLICIES:
        cost, excess, iterations, _, told, _ = plant.fly_refined(plant.refiner(kind))
        assert -0.03 < excess.max() <= 0.01 and not told.any()
        assert cost <= 1.05 * best and np.median(iterations) == 1


@pytest.mark.parametrize(
    "make", [development.motor, development.cart_pole, development.lane_change]
)
@pytest.mark.parametrize("kind", ["saturating", "previous"])
def test_the_engines_keep_them_alike(make, kind):
    plant = make()
    plant.steps = 6
    ours, theirs = (
        plant.fly_refined(plant.refiner(kind, engine=e)) for e in ("native", "reference")
    )
    assert ours[0] == pytest.approx(theirs[0], rel=1e-5)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-4)


def swing(seed, lifted):
    """A pendulum with state, mixed and control limits, in random units. Results are in SI."""
    random = np.random.default_rng(seed)
    states, control, rows, cost = (
        10 ** (bool(seed) * random.uniform(-6, 6, n)) for n in (2, 1, 2, 1)
    )
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    angle, speed, torque = x[0] / states[0], x[1] / states[1], u / control
    idle = np.where(lifted, np.inf, [6, 2, 8, 5])
    problem = Problem(
        x,
        u,
        ode=ca.vertcat(speed, torque - 0.5 * ca.sin(angle)) * states,
        dt=0.1,
        residual=np.sqrt(cost) * ca.vertcat(angle, 0.3 * speed, 0.1 * torque),
        state_bounds=(-idle[:2] * states, np.array([idle[2], 0.8]) * states),
        control_bounds=(-idle[3] * control, control),
        constraints=rows * ca.vertcat(torque * speed - 0.3, angle - 0.05),
    )
    task = Task(
        problem,
        observation=lambda x, *_: x / states,
        state=lambda observation: observation * states,
        control=lambda action: action * control,
    )
    refiner, state, flight = Refiner(task, PUSHY), np.array([-3.0, 0]), []
    for _ in range(70):
        action = refiner.refine(state).action
        state = problem.dynamics(state * states, action * control, [], []).full().ravel() / states
        flight.append([*state, *action])
    return np.array(flight)


@settings(max_examples=8, phases=[Phase.generate])  # each example compiles, so none is shrunk
@given(st.integers(1, 2**31), st.lists(st.booleans(), min_size=4, max_size=4))
def test_neither_units_nor_idle_bounds_change_the_closed_loop(seed, lifted):
    plain = swing(0, [False] * 4)
    assert plain[:, 1].max() == pytest.approx(0.8, rel=0.02) and plain[:, 2].max() > 0.98
    assert (abs(swing(seed, lifted) - plain) <= 0.01 * abs(plain).max(axis=0)).all()


@pytest.mark.parametrize("distance", [3, 3000])
@pytest.mark.parametrize("lowest", [-0.5, -10, -1e12, -1e300, -np.inf])
def test_a_speed_limit_holds_whatever_its_other_side_and_the_reward(distance, lowest):
    problem = double_integrator(state_bounds=([-np.inf, lowest], [np.inf, 0.5]))
    flight, statuses = fly(Refiner(problem, PUSHY), problem, [-distance, 0], 30)
    assert 0.48 < flight[:, 1].max() <= 0.502 and Status.LIMIT_BROKEN not in statuses


@both_engines
@pytest.mark.parametrize("constraints", ["soft", "hard"])
def test_from_beyond_a_limit_it_brakes_hard_and_says_so(engine, constraints):
    problem = double_integrator(state_bounds=(None, [np.inf, 0.5]))
    refiner = Refiner(problem, PUSHY, engine=engine, constraints=constraints, horizon=15)
    state, seen = np.array([-30, 0.85]), []
    for _ in range(6):
        result = refiner.refine(state)
        state = result.states[1]
        seen.append((result.status is Status.LIMIT_BROKEN, result.action[0] < -0.99))
    assert seen == [(True, True)] * 3 + [(False, False)] * 3
    assert Status.LIMIT_BROKEN.fallback and "least" in Status.LIMIT_BROKEN.message


@pytest.mark.parametrize(
    "chosen", [{"max_iterations": 1}, {"penalty": 1.0}, {"linearizations": 1}], ids=str
)
def test_a_setting_that_lets_a_limit_break_still_says_so(chosen):
    plant = development.motor()
    _, excess, _, _, told, _ = plant.fly_refined(plant.refiner("saturating", **chosen), [0, 25, 0])
    assert (excess > 0.01).any() and told[excess > 0.01].all()


@pytest.mark.parametrize("make", [development.crane, development.lander, development.floor_heating])
def test_from_random_starts_no_limit_breaks_unannounced(make):
    plant, random, broken = make(), np.random.default_rng(0), 0
    refiner, plant.steps = plant.refiner("saturating"), 25
    reach = abs(plant.start - plant.goal_state)
    for _ in range(10):
        start = plant.start + (reach + 0.1) * random.uniform(-0.5, 2, len(reach))
        _, excess, iterations, _, told, _ = plant.fly_refined(refiner, start)
        assert told[excess > 0.01].all()
        assert iterations.max() <= 2 * 520  # a search and a stop, with the most that each may take
        broken += (excess > 0.01).sum()
    assert broken


@both_engines
def test_a_rate_limit_is_kept_even_while_a_state_limit_cannot_be(engine):
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u")
    problem = Problem(
        x,
        u,
        next_state=[x[0] + 0.1 * x[1], x[1] + 0.1 * u, u],
        residual=[x[0], 0.3 * x[1], 0.1 * u],
        control_bounds=(-1, 1),
        constraints=[u - x[2] <= 0.1, x[2] - u <= 0.1, x[1] >= -0.5],
    )
    refiner = Refiner(
        problem, load_policy(linear([[-1.0, -1.5, 0]])), engine=engine, horizon=10, tail=0
    )
    result = refiner.refine([5, -0.8, 0])
    assert result.status is Status.LIMIT_BROKEN and result.action[0] == pytest.approx(0.1, abs=1e-3)


@both_engines
def test_a_root_or_a_norm_at_zero_does_not_stop_it(engine):
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
    place, speed = ca.vertsplit(x, 2)
    mass = Problem(
        x,
        u,
        next_state=x + 0.2 * ca.vertcat(speed, u - 0.3 * ca.norm_2(speed) * speed),
        residual=[place - ca.DM([1, 2]), 0.3 * speed, 0.1 * u],
        constraints=[ca.norm_2(speed) <= 1, ca.norm_2(place) <= 3],
    )
    level, inflow = ca.SX.sym("level"), ca.SX.sym("inflow")
    tank = Problem(
        level,
        inflow,
        ode=inflow - 0.5 * ca.sqrt(level),
        dt=0.2,
        residual=[level - 1, 0.1 * inflow],
        control_bounds=(0, 1),
    )
    for problem, start, goal in ((mass, [0] * 4, [1, 2]), (tank, [0], [1]), (tank, [1], [1])):
        refiner = Refiner(problem, start="previous", engine=engine, horizon=25)
        flight, statuses = fly(refiner, problem, start, 30)
        assert flight[-1, : len(goal)] == pytest.approx(goal, abs=0.05)
        assert not any(status.fallback for status in statuses)
    at_goal = Refiner(mass, load_policy(linear(np.zeros((2, 4)))), engine=engine, horizon=8, tail=0)
    result = at_goal.refine([1, 2, 0, 0])
    assert result.status is Status.NO_IMPROVEMENT and not result.action.any()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        (lambda x, u: {"next_state": [x[0] + u, ca.sqrt(x[1])]}, r"derivative of next_state\[1\]"),
        (
            lambda x, u: {"constraints": [u <= 1, ca.sqrt(x[1]) <= 1]},
            r"derivative of constraints\[1\]",
        ),
        (lambda x, u: {"cost": ca.log(x[1] - 1)}, r"value of cost\[0\]"),
    ],
)
def test_repeated_failures_warn_once_and_name_the_cause(changes, named):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    problem = Problem(x, u, **{"next_state": [x[0] + u, x[1]], "residual": [x, u]} | changes(x, u))
    refiner = Refiner(problem, PUSHY)
    with pytest.warns(UserWarning, match=named) as caught:
        results = [refiner.refine([1, 0], [0.25]) for _ in range(8)]
    assert len(caught) == 1 and all(r.status.fallback and r.action == 0.25 for r in results)


def test_a_glitch_does_not_loosen_the_rest_of_the_episode():
    problem = double_integrator(state_bounds=([0, -np.inf], None), residual=None, cost=0)
    problem = problem.replace(residual=[problem.x[0] + 1, 0.1 * problem.u], terminal_residual=None)
    refiner = Refiner(problem, PUSHY)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        refiner.refine([1, 0]), refiner.refine([1e6, 0])
        flight, _ = fly(refiner, problem, [1, 0], 60)
    assert -0.005 < flight[:, 0].min() < 0.02


def test_every_engine_says_so_and_evaluate_counts_it(any_engine, quadrotor, agent):
    problem = double_integrator(state_bounds=(None, [np.inf, 0.5]))
    result = Refiner(problem, PUSHY, engine=any_engine).refine([-3, 0.9])
    assert result.status is Status.LIMIT_BROKEN and result.action < -0.99
    floor = find_task(quadrotor).constrain(lambda x, u, _: x[4] >= 1.5)
    floor = floor.replace(horizon=10) if any_engine == "reference" else floor
    counts = evaluate(
        quadrotor, agent, floor, episodes=1, max_steps=3, engine=any_engine, progress_bar=False
    ).refined
    assert (counts["limit_broken"], counts["fallbacks"]) == (3, 0)


@both_engines
def test_an_unstable_plant_is_caught_although_every_rollout_runs_away(engine):
    plant = development.reactor()
    plant.steps = 12
    refiner = plant.refiner("useless", engine=engine)
    assert plant.fly_refined(refiner, [0.794, 343.2, 314.1])[1].max() < 0.01
    refiner.reset()
    doomed = refiner.refine([1.45, 350, 300])  # here the model overflows, whatever is done
    assert doomed.status is Status.LIMIT_BROKEN and doomed.action < 300


@both_engines
def test_under_a_finite_proximity_a_limit_is_felt_before_it_binds(engine):
    """A learner needs that signal, where a safety filter lets the agent ride the limit."""
    problem = double_integrator(state_bounds=(None, [np.inf, 0.5]))
    guided, filtered = (
        fly(Refiner(problem, PUSHY, engine=engine, proximity=rho, horizon=15), problem, [-3, 0], 15)
        for rho in (50, np.inf)
    )
    assert 0.05 > 0.5 - guided[0][-1, 1] > 10 * abs(0.5 - filtered[0][-1, 1])


@both_engines
@pytest.mark.parametrize("distance", [3, 300])
def test_a_safety_filter_only_holds_the_agent_back(engine, distance):
    problem = double_integrator(state_bounds=(None, [np.inf, 0.5]))
    refiner = Refiner(problem, PUSHY, engine=engine, proximity=np.inf, horizon=15)
    flight, statuses = fly(refiner, problem, [-distance, 0], 15)
    np.testing.assert_allclose(flight[:, 1], np.minimum(0.1 * np.arange(1, 16), 0.5), atol=0.02)
    assert flight[:, 1].max() < 0.502 and Status.LIMIT_BROKEN not in statuses
