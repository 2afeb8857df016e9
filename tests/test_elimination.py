"""Jacobians by vertex elimination, against CasADi's own."""

import operator

import casadi as ca
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gym_newton_refine import find_task
from gym_newton_refine.model.description import describe
from gym_newton_refine.model.dynamics import Dynamics
from gym_newton_refine.symbolic.elimination import can_eliminate, eliminated_jacobian

OPERATIONS = [
    *(operator.add, operator.sub, operator.mul),
    lambda a, b: a * a - 2 * b,
    lambda a, b: ca.sin(a) / (2 + ca.cos(b)),
    lambda a, b: ca.sqrt(1 + a**2) * ca.tanh(-b),
    lambda a, b: ca.log(1 + ca.exp(ca.atan(a))) + ca.tan(ca.sin(b)),
    lambda a, b: (1 + a**2) ** -1.5,
]


@given(st.integers(0, 2**31))
def test_it_equals_casadis_on_any_graph(seed):
    """An output may also be an input, a constant, another output, or a part of one."""
    random, w, p = np.random.default_rng(seed), ca.SX.sym("w", 4), ca.SX.sym("p")
    nodes = [*w.nonzeros(), p, ca.SX(0), ca.SX(0.7)]
    for _ in range(20):
        a, b = random.integers(len(nodes), size=2)
        nodes.append(random.choice(OPERATIONS)(nodes[a], nodes[b]))
    values = ca.vertcat(*nodes[-3:], *(nodes[i] for i in random.integers(len(nodes), size=5)))
    assert can_eliminate(ca.Function("values", [w, p], [values]))
    both = ca.Function("both", [w, p], [eliminated_jacobian(values, w), ca.jacobian(values, w)])
    ours, theirs = (each.full() for each in both(random.uniform(-1, 1, 4), 0.3))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def test_a_choice_is_left_to_casadi():
    x = ca.SX.sym("x")
    assert not can_eliminate(ca.Function("choice", [x], [ca.if_else(x > 0, ca.sqrt(x), 0)]))


def test_it_shortens_the_quadrotors_jacobian(quadrotor):
    dynamics = Dynamics(describe(find_task(quadrotor)))
    inputs = dynamics.step_function.sx_in()
    jacobian = ca.jacobian(dynamics.step_function(*inputs), inputs[0])
    usual = ca.Function("usual", inputs, [jacobian], {"cse": True})
    assert dynamics.jacobian_function.n_instructions() < usual.n_instructions()
