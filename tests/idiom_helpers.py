"""A second module, for an environment in idioms.py to call."""

import numpy as np

OFFSET = 0.05


def halves(values):
    for value in values:
        yield value / 2


def damped(x, rate):
    from math import tanh

    return np.array([tanh(v) if v > 0 else rate * v for v in halves(x)])


TALLY = [0.0]


def tally(values):
    TALLY[0] += np.sum(values)
    return TALLY[0]
