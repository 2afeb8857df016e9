"""Real acados: the user's own if it imports, or else the one from `setup-acados`."""

import hashlib
import os
import zipfile

import numpy as np
import pytest
from support import (
    CONVERGED,
    QUADROTOR,
    actions_of,
    double_integrator,
    ipopt_controls,
    random_policy,
    random_task,
    run_python,
    three_starts,
)

from gym_newton_refine import NewtonRefine, Refiner, Status, find_task
from gym_newton_refine.engines.acados import install

needs_acados = pytest.mark.usefixtures("acados")


@needs_acados
@pytest.mark.parametrize("policy", ["agent", "paper_policy"])
def test_it_flies_the_three_starts(bullet, policy, request):
    policy = request.getfixturevalue(policy)
    costs, violations, iterations = three_starts(
        NewtonRefine(bullet, policy, engine="acados"), policy
    )
    assert (
        (costs <= [0.101, 0.087, 0.177]).all()
        and (violations <= 0.006).all()
        and (iterations < 1.1).all()
    )


@needs_acados
def test_rti_and_the_policy_alone_give_table_1(bullet, paper_policy):
    rti = NewtonRefine(bullet, paper_policy, engine="acados", start="previous", optimized_stages=40)
    np.testing.assert_allclose(
        three_starts(rti, paper_policy)[0], [0.086, 0.073, 0.145], atol=0.003
    )
    np.testing.assert_allclose(
        three_starts(bullet, paper_policy)[0], [0.181, 0.177, 0.229], atol=0.003
    )


def first_controls(task, policy, observations, **settings):
    for engine in ("native", "acados"):
        refiner = Refiner(
            task,
            policy,
            engine=engine,
            optimized_stages=task.horizon,
            line_search=False,
            **settings,
        )
        yield [
            (refiner.reset(), refiner.refine(observation).controls[0])[1]
            for observation in observations
        ]


@needs_acados
def test_the_converged_qp_is_natives_on_the_quadrotor(quadrotor, agent):
    observations = [quadrotor.reset(seed=seed)[0] for seed in range(10)]
    np.testing.assert_allclose(
        *first_controls(find_task(quadrotor), agent, observations), atol=1e-6
    )


@needs_acados
@pytest.mark.parametrize("constraints", ["soft", "hard"])
def test_and_with_nonlinear_costs_and_constraints(constraints):
    states = np.random.default_rng(0).uniform(-0.6, 0.6, (10, 3))
    if constraints == "soft":
        states[0] = [0.9, -0.9, 0.9]  # outside the bounds
    np.testing.assert_allclose(
        *first_controls(random_task(3, 2), random_policy([3, 2]), states, constraints=constraints),
        atol=2e-4,
    )


@needs_acados
def test_iterated_it_finds_ipopts_optimum():
    task, state = random_task(3, 2), np.array([-0.3, 0.1, 0.5])
    refiner = Refiner(
        task,
        engine="acados",
        start="previous",
        constraints="hard",
        optimized_stages=11,
        **CONVERGED,
    )
    np.testing.assert_allclose(
        refiner.refine(state).controls, ipopt_controls(task, state, 11), atol=2e-4
    )


@needs_acados
def test_solvers_do_not_collide_and_reset_clears_them(agent):
    import gymnasium as gym

    first, second = (NewtonRefine(gym.make(QUADROTOR), agent, engine="acados") for _ in range(2))
    alone = actions_of(first, agent)
    other = Refiner(random_task(3, 2), engine="acados", start="previous")
    (observation, _), _ = first.reset(seed=0), second.reset(seed=1)
    for expected in alone:
        second.step(np.zeros(4)), other.refine([0.1, 0.2, 0.3])
        observation, *_, info = first.step(agent.predict(observation)[0])
        np.testing.assert_array_equal(info["refine"]["applied"], expected)


@needs_acados
def test_it_splits_the_step_and_recovers_from_failures(quadrotor, agent):
    refiner = Refiner(find_task(quadrotor), agent, engine="acados")
    observation, _ = quadrotor.reset(seed=0)
    for step in range(100):
        fault = {30: np.nan, 60: 1e200}.get(step, 0)
        result = refiner.feedback(observation.astype(float) + fault)
        assert np.abs(result.action).max() <= 1 + 1e-12 and (result.status is Status.REFINED) == (
            fault == 0
        )
        observation, *_, info = quadrotor.step(result.action)
        refiner.prepare()
    assert info["tracking_cost"] < 0.2


@needs_acados
def test_generated_code_goes_to_the_cache_whatever_its_name(tmp_path):
    code = (
        "from support import double_integrator; from gym_newton_refine import Refiner; "
        "refiner = Refiner(double_integrator(), engine='acados', start='previous'); "
        "print(refiner.refine([5, 0]).action[0])"
    )
    work, cache = tmp_path / "work", tmp_path / "it's a $(cache); too"
    work.mkdir()
    path = os.pathsep.join([os.path.dirname(__file__), os.environ.get("PYTHONPATH", "")])
    for _ in ("cold", "warm"):
        assert float(
            run_python("-c", code, cwd=work, GYM_NEWTON_REFINE_CACHE=str(cache), PYTHONPATH=path)
        ) == pytest.approx(-1, abs=1e-3)
    assert not list(work.iterdir()) and len(list((cache / "acados").iterdir())) == 1


@pytest.mark.parametrize(
    "setting",
    [
        {"constraints": "barrier"},
        {"barrier": 0.1},
        {"hessian": "exact"},
        {"shared_step": False},
        {"line_search": True},
        {"keep_plan": True},
        {"proximity": 1},
        {"optimized_stages": 5},
    ],
    ids=str,
)
def test_what_it_cannot_honour_is_refused_by_name(setting):
    with pytest.raises(ValueError, match=f"cannot honour {next(iter(setting))}="):
        Refiner(double_integrator(), engine="acados", **setting)


def test_a_missing_acados_names_both_routes_and_downloads_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv(install.DATA_VARIABLE, str(tmp_path))
    monkeypatch.setattr(install.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"setup-acados.*docs\.acados\.org"):
        install.load.__wrapped__()
    assert not list(tmp_path.iterdir())


def test_set_up_checks_the_hash_and_leaves_casadi_alone(tmp_path, monkeypatch):
    wheel = tmp_path / "mock.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        for name in ("acados/install/bin/t_renderer", "casadi/__init__.py"):
            archive.writestr(f"mock.data/purelib/{name}", "")
    monkeypatch.setenv(install.DATA_VARIABLE, str(data := tmp_path / "data"))
    monkeypatch.setattr(install, "_download", lambda folder: wheel)
    machine = install.platform.system(), install.platform.machine()
    monkeypatch.setitem(install.SHA256, machine, "0" * 64)
    with pytest.raises(RuntimeError, match="not the pinned"):
        install.set_up()
    assert not list(data.iterdir())
    monkeypatch.setitem(install.SHA256, machine, hashlib.sha256(wheel.read_bytes()).hexdigest())
    assert [path.name for path in install.set_up().rglob("*") if path.is_file()] == ["t_renderer"]
