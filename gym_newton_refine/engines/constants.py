"""The step's tuning constants and enumerations. `native/definitions.py` gives them to the C."""

import enum

# The Newton step
KEEP = 0.01  # a slack or multiplier keeps at least this share of its value
CONTROL_STAGES = 5  # the safeguard looks at the control bounds of this many stages,
STATE_STAGES = 10  # and at the other rows of this many,
STATE_TOLERANCE = 0.02  # which may be missed by this many row scales
INTERIOR = 0.05  # the least first slack, in row scales
LARGEST_MULTIPLIER = 1e4  # in cost scales for each row scale; a larger one is no warm start
FIRST_REGULARIZATION = 1e-4
LAST_REGULARIZATION = 1e4

# Solving a quadratic program to convergence
CONVERGE_ITERATIONS = 100
ROWWISE_ITERATIONS = 12  # after these, all rows share one step length
BARRIER_DECREASE = 0.02
CENTRED = 1e-3  # how near every slack times its multiplier must come to the barrier,
ROUGHLY_CENTRED = 0.1  # and to one so small that rounding matters

# The line search
TRIALS = 6
NEGLIGIBLE = 0.02  # a summed violation, in row scales
STALLED = 1e-13  # a relative change of the merit that ends the linearizations

# The previous plan
HOPELESS = 5.0  # cost scales for each stage by which a rollout may trail the last plan
SETBACK = 0.25  # a plan that is worse than the last by this share is suspect

# The feedback of a prepared step
FAR = 0.5  # the most that a miss may add to the cost-to-go, in cost scales
NEAR = 0.02  # a miss within this share of each state's planned travel needs no simulation


class Duals(enum.IntEnum):
    """What the slacks and multipliers of the last step are good for."""

    NONE = 0
    USABLE = 1
    TOO_LARGE = 2


class KeepPlan(enum.IntEnum):
    """When to try the previous plan too."""

    NEVER = 0
    AFTER_SETBACK = 1
    ALWAYS = 2


class Phase(enum.IntEnum):
    """The parts of a step that are timed."""

    ROLLOUT = 0
    LINEARIZATION = 1
    NEWTON = 2
    LINE_SEARCH = 3
