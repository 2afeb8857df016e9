"""The controller's life cycle: settings, run-time data, the split step and failures."""

import tracemalloc

import casadi as ca
import numpy as np
import pytest
from support import double_integrator, linear, random_policy, random_task

from gym_newton_refine import Problem, Refiner, Status, Task, load_policy

both_engines = pytest.mark.parametrize("engine", ["native", "reference"])


@pytest.fixture
def policy():
    return load_policy(linear([[-0.5, -1.0]]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(
            ({"horizon": bad}, "horizon must be an integer from 1 to 2000")
            for bad in (0, -3, 2.5, "9", True, 2001)
        ),
        ({"engine": "fast"}, "engine must be one of"),
        ({"optimized_stages": 41}, "optimized_stages must be an integer from 0 to 40"),
        ({"barrier": -1}, "barrier must be a positive number"),
        ({"proximity": np.nan}, "proximity must be from 0 to inf"),
        ({"penalty": 1.0, "constraints": "hard"}, "penalty only applies"),
        ({"max_iteration": 1}, "Did you mean max_iterations"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Refiner(double_integrator(), **settings)


def test_a_wrong_shape_is_named_and_costs_no_step(policy):
    refiner, twin = (Refiner(double_integrator(), policy) for _ in range(2))
    with pytest.raises(ValueError, match=r"observation must have shape \(2,\)"):
        refiner.refine([1, 2, 3])
    with pytest.raises(ValueError, match=r"action must have shape \(1,\)"):
        refiner.refine([1, 2], [1, 2])
    np.testing.assert_array_equal(refiner.refine([1, 0]).controls, twin.refine([1, 0]).controls)


@both_engines
def test_reset_forgets_everything(engine):
    refiner = Refiner(random_task(3, 2), random_policy([3, 2]), engine=engine, keep_plan=True)

    def episode():
        refiner.reset()
        return [refiner.refine([0.1 * k, 0, -0.2]).controls for k in range(5)]

    np.testing.assert_array_equal(episode(), episode())


@both_engines
def test_references_and_parameters_change_at_run_time(engine):
    x, u, r, p = (ca.SX.sym(name) for name in "xurp")
    problem = Problem(
        x,
        u,
        next_state=x + p * u,
        residual=x - r,
        terminal_residual=x - r,
        reference=r,
        parameters=p,
    )
    refiner = Refiner(
        Task(problem, reference=[0, 1, 2], parameters=[1]),
        engine=engine,
        start="previous",
        horizon=3,
    )
    np.testing.assert_allclose(
        refiner.refine([0]).states.ravel(), [0, 1, 2, 2]
    )  # the last row holds
    refiner.set_reference([9, 9, 5, 6, 7])
    refiner.set_parameters([2])
    np.testing.assert_allclose(refiner.refine([1]).controls.ravel(), [2, 0.5, 0.5])
    with pytest.raises(ValueError, match="must be finite"):
        refiner.set_parameters([np.nan])


@both_engines
def test_feedback_is_exact_where_the_problem_is_lqr(engine, policy):
    split, whole = (
        Refiner(double_integrator(control_bounds=None), policy, engine=engine) for _ in range(2)
    )
    for state in ([1, 0], [0.7, 0.4], [-2, 0.1]):  # nothing like the predicted states
        split.prepare()
        split.prepare()
        np.testing.assert_allclose(split.feedback(state).action, whole.refine(state).action)


def test_the_engines_split_the_step_alike():
    refiners = [
        Refiner(random_task(3, 2), random_policy([3, 2]), engine=engine)
        for engine in ("native", "reference")
    ]
    state = np.array([0.3, -0.2, 0.1])
    for _ in range(5):
        ours, theirs = (refiner.feedback(state) for refiner in refiners)
        np.testing.assert_allclose(ours.controls, theirs.controls, atol=1e-5)
        state = ours.states[1] + 0.01
        for refiner in refiners:
            refiner.prepare()


@both_engines
def test_each_failure_has_its_status_and_fallback(engine, policy):
    refiner = Refiner(double_integrator(), policy, engine=engine)
    good = refiner.refine([1, 0])
    blind = refiner.refine([np.nan, 0], [np.nan])
    assert (blind.status, blind.action, blind.states) == (
        Status.BAD_OBSERVATION,
        good.controls[1],
        None,
    )
    assert refiner.refine([np.inf, 0], [7.0]).action == 1
    huge = refiner.refine([1e200, 0], [0.3])
    assert (huge.status, huge.action) == (Status.ROLLOUT_DIVERGED, 0.3)
    mute = refiner.refine([1, 0], [np.nan])
    assert mute.status is Status.BAD_ACTION and "NaN" in mute.status.message
    np.testing.assert_allclose(
        mute.controls, good.controls
    )  # recovered, from the policy's own action
    refiner.prepare()
    assert refiner.feedback([np.nan, 0]).status is Status.BAD_OBSERVATION


@both_engines
def test_a_failed_factorization_passes_the_action_through(engine):
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    kink = Problem(x, u, next_state=x + ca.sqrt(x) * u, residual=[x - 1, u], control_bounds=(-1, 1))
    refiner = Refiner(kink, load_policy(linear([[0.0]])), engine=engine, horizon=5)
    failed = refiner.refine([0.0], [3.0])  # the root's slope is infinite here
    assert (failed.status, failed.action) == (Status.SOLVER_FAILED, 1)
    assert refiner.refine([0.5], [0.0]).status is Status.REFINED


@both_engines
def test_an_exception_in_the_policy_reaches_the_caller(engine):
    def broken(observation):
        raise KeyError("mine")

    with pytest.warns(UserWarning, match="cannot be compiled"):
        refiner = Refiner(double_integrator(), broken, engine=engine)
    with pytest.raises(KeyError, match="mine"):
        refiner.refine([1, 0])
    refiner.set_policy(lambda observation: [1, 2])
    with pytest.raises(ValueError, match="returned 2 values, but an action has 1"):
        refiner.refine([1, 0])


def test_a_missing_policy_warns_once():
    refiner = Refiner(double_integrator())
    with pytest.warns(UserWarning, match="No policy is attached") as caught:
        assert all(refiner.refine([1, 0]).action < 0 for _ in range(3))
    assert len(caught) == 1


def test_memory_grows_linearly_with_the_horizon(policy):
    def size(horizon):
        tracemalloc.start()
        refiner = Refiner(double_integrator(), policy, horizon=horizon)
        assert refiner.refine([1, 0]).status is Status.REFINED
        used = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return used

    _, short, medium, long = map(size, (40, 40, 400, 760))
    assert long - medium == pytest.approx(medium - short, rel=0.1)


def test_settings_may_be_numpy_scalars(policy):
    plain = Refiner(double_integrator(), policy, horizon=5, line_search=False)
    other = Refiner(double_integrator(), policy, horizon=np.int64(5), line_search=np.False_)
    assert other.refine([0, 0]).step_size == plain.refine([0, 0]).step_size == 1
