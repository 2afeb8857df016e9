"""`work_limit`: no step exceeds it, and what a step leaves unfinished is done by the next ones."""

import gymnasium as gym
import numpy as np
import pytest
from support import QUADROTOR, double_integrator, linear, random_policy

from gym_newton_refine import NewtonRefine, Refiner, find_task
from gym_newton_refine.engines.reference.newton import NewtonStep
from gym_newton_refine.evaluation.demo import fly
from gym_newton_refine.tasks.quadrotor import STARTS

both_engines = pytest.mark.parametrize("engine", ["native", "reference"])


@pytest.mark.usefixtures("long_flights")
@pytest.mark.parametrize("faults", [{}, {"delay": 1, "motor_lag": 0.03}])
def test_three_recursions_fly_the_drone_within_five_percent(faults, agent):
    plant = gym.make(QUADROTOR, **faults)
    free, limited = (NewtonRefine(plant, agent, work_limit=limit) for limit in (None, 3))
    for start in STARTS:
        expected, found = fly(free, agent, start), fly(limited, agent, start)
        assert max(report["iterations"] for report in found.reports) == 3
        assert len(found.costs) == 250 and found.costs.mean() < 1.05 * expected.costs.mean()


@pytest.mark.usefixtures("long_flights")
@pytest.mark.filterwarnings("ignore:At step .* the trust in the model has stayed low")
def test_a_delay_in_noise_is_found_a_few_delays_at_a_time(agent):
    env = NewtonRefine(gym.make(QUADROTOR, delay=3, observation_noise=0.003), agent, work_limit=3)
    assert len(fly(env, agent, STARTS[0]).costs) == 250
    assert env.estimate.delay + env.estimate.lag == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("limit", [1, 2, 5, 40])
@pytest.mark.parametrize("settings", [{}, {"hessian": "exact"}, {"linearizations": 4}])
def test_the_engines_agree_and_take_no_more_recursions(limit, settings, monkeypatch):
    """Those that fail are counted too, where the last stage is visited."""
    passes, stage = [], NewtonStep._riccati_stage
    monkeypatch.setattr(NewtonStep, "_riccati_stage", lambda *a: (passes.append(a[1]), stage(*a)))
    env, policy = gym.make("Pendulum-v1"), random_policy([3, 8, 1])
    native, reference = (
        Refiner(find_task(env), policy, engine=e, horizon=6, tail=6, work_limit=limit, **settings)
        for e in ("native", "reference")
    )
    observation, _ = env.reset(seed=0)
    for _ in range(6):
        passes.clear()
        ours, theirs = native.refine(observation), reference.refine(observation)
        assert ours.iterations == theirs.iterations <= passes.count(12) <= limit
        assert ours.action == pytest.approx(theirs.action, abs=1e-3)
        observation = env.step(ours.action)[0]


def test_the_engines_agree_on_a_sweep_of_the_delays():
    flights = []
    for engine in ("native", "reference"):
        refiner = Refiner(
            double_integrator(), linear([[-1.0, -1.5]]), engine=engine, adapt=True, work_limit=1
        )
        x, sent, delays = np.array([1.0, 0.0]), [0.0] * 4, []
        for t in range(40):
            refiner.refine(x), sent.append(0.3 * np.sin(t**2)), refiner.set_applied(sent[-1:])
            x = double_integrator().dynamics(x, sent[-1 if t < 20 else -5], [], []).full()[:, 0]
            delays.append(refiner.estimate.delay)
        flights.append(delays)
    assert flights[0] == flights[1] and flights[0][-1] == 4


@both_engines
def test_a_limit_that_is_never_reached_changes_nothing(engine):
    free, limited = (
        Refiner(double_integrator(), linear([[-1.0, -1.0]]), engine=engine, work_limit=limit)
        for limit in (None, 100_000)
    )
    for state in ([3, 0], [2.9, -0.2], [-1, 0.5]):
        assert (free.refine(state).controls == limited.refine(state).controls).all()


@both_engines
def test_a_prepared_first_plan_is_nearer_to_the_best(engine):
    def first_plan(prepared, **settings):
        refiner = Refiner(double_integrator(), start="previous", engine=engine, **settings)
        if prepared:
            refiner.prepare([3.0, 0.0])
        return refiner, refiner.feedback([3.0, 0.0])

    best = first_plan(False)[1].controls
    (_, cold), (refiner, warm) = (first_plan(flag, work_limit=1) for flag in (False, True))
    assert warm.iterations == 1
    assert abs(warm.controls - best).max() < 0.1 * abs(cold.controls - best).max()
    with pytest.raises(ValueError, match="before an episode's first step"):
        refiner.prepare([3.0, 0.0])


def test_a_wrapper_prepares_its_first_plan_too(agent, quadrotor):
    found = []
    for limit, prepares in ((None, False), (1, True), (1, False)):
        env = NewtonRefine(quadrotor, agent, work_limit=limit)
        observation, _ = env.reset(seed=0, options={"state": STARTS[2]})
        if prepares:
            env.prepare()
        found.append(env.step(agent.predict(observation)[0])[4]["refine"]["applied"])
    assert abs(found[1] - found[0]).max() < 0.5 * abs(found[2] - found[0]).max()


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"work_limit": 0}, "from 1"), ({"work_limit": 3, "optimized_stages": 2}, "Leave one")],
)
def test_what_cannot_be_limited_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        Refiner(double_integrator(), start="previous", **settings)
