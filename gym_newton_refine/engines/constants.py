"""The step's tuning constants and enumerations. `native/definitions.py` gives them to the C."""

import enum

# The Newton step
KEEP = 0.01  # a slack or multiplier keeps at least this share of its value
CONTROL_STAGES = 5  # the safeguard looks at the control bounds of this many stages,
STATE_STAGES = 10  # and at the other rows of this many,
STATE_TOLERANCE = 0.02  # which may be missed by this many row scales
INTERIOR = 0.05  # the least first slack, in row scales
LARGEST_MULTIPLIER = 1e4  # in cost scales for each row scale; a larger one is no warm start
SLIVER = 1e-5  # the least slack, in row scales, of a row with a multiplier beyond that
FIRST_REGULARIZATION = 1e-4
LAST_REGULARIZATION = 1e4

# Solving a quadratic program to convergence
CONVERGE_ITERATIONS = 100
ROWWISE_ITERATIONS = 12  # after this many that are held back, all rows share one step length,
DEEP = 10.0  # from a barrier of this many cost scales
BARRIER_DECREASE = 0.02  # after a full step
CAUTIOUS_DECREASE = 0.2  # after a shared one that was held back
CENTRED = 1e-3  # how near every slack times its multiplier must come to the barrier,
ROUGHLY_CENTRED = 0.1  # and to one so small that rounding matters

# The line search
TRIALS = 6
NEGLIGIBLE = 0.02  # a summed violation, in row scales
STALLED = 1e-13  # a relative change of the merit that ends the linearizations

# The previous plan. A plan's spread is how far its mean stage cost is above its lowest, and
# its swing is N times that.
HOPELESS = 3.0  # swings by which a rollout may trail what the last plan should cost now
BREACH_PRICE = 4.0  # swings that a breach of 1 counts for there
SETBACK = 0.4  # swings by which a plan may trail it without being suspect

# The scales. A row's size comes from its limit and its slack: see docs/method.md.
ABSENT = 1e20  # a limit this far away is none
HUGE_COST = 1e100  # a cost scale beyond this, or below its inverse, would overflow
BARRIER_SHARE = 0.025  # of the spread
PATIENCE = 5  # after this many linearizations in a row along plans of our own,
EASING = 0.7  # the barrier shrinks by this with each further one,
MOST_EASED = 0.1  # down to this share
LEAST_SIZE = 0.02  # of a row, as a share of its limit
SLACK_SHARE = 0.2  # the size of a row whose limit is zero, as a share of its largest slack
CONVERGED_SHARE = 1e-6  # of the barrier, in the stages that are solved to convergence
QUIET = 1e-6  # the least spread, as a share of the episode's cost scale
STIFFNESS = 1e6  # the penalty Z, in cost scales for each size squared
CONTROL_PRIORITY = 1e3  # by this much stiffer is a row that the control enters
RESCALE = 1.5  # a size only follows a change by more than this factor
GROWTH = 2.0  # the most that one step, which may be a glitch, enlarges an episode's scale by

# Keeping the limits. Excess is in sizes.
FIRST_TOLERANCE = 0.002  # the excess that a plan may have at its first stage,
LAST_TOLERANCE = 0.01  # and at its last, where there is time to mend it
REPORTED = 2.5  # beyond this many tolerances, the status is `limit_broken`
LOST = 0.5  # a breach that a search does not go into, and a first plan does not start from
PRICE_MARGIN = 1.5  # the price of a breach in the line search, in norms of the multipliers
PROGRESS = 1e-3  # the share by which one breach must be below another to count as less
SETTLED = 0.003  # swings that a linearization must gain for another to follow
MOST_LINEARIZATIONS = 30  # in a step, unless the setting says otherwise
BOLD_LINEARIZATIONS = 20  # after these, no trial may break a limit to lower the cost
MOST_ITERATIONS = 300  # after these, a step starts no further linearization
PATIENT_TRIALS = 12  # of the line search, after the first linearization
GUESSES = 6  # linearizations from a standstill, where no rollout is a fit start
GUESS_BARRIER = 0.1  # theirs, as a share of the cost of standing still
PROBES = 4  # steady controls to try, where the plan or its derivatives are not finite
SMALL_PROBE = 0.01  # in half control ranges
LARGE_PROBE = 0.5

# The network
PANEL = 4  # vectors of outputs that a wide layer accumulates together
FIRST_LEVEL_CACHE = 32_768  # bytes; a network with more weights than that is rounded,
ROUNDING_TOLERANCE = 1e-3  # where three standard errors stay within this share of the action range
ROUNDED_NORM = 32_700  # of a rounded input; short of 2^15 by what rounding may add

# The feedback of a prepared step
WATCHED_STAGES = 4  # whose limits a correction must neither reach nor leave
NEAR = 0.02  # a miss within this share of each state's planned travel needs no simulation
DOUBT = 0.25  # the share by which the cost of a larger one may differ from its prediction

# The estimator. Evidence is the number of steps times the logarithm of the factor by which an
# explanation cuts a state's squared error, summed over the states: twice a log-likelihood ratio.
WINDOW = 32  # steps whose errors are kept
SHORT_WINDOW = 6  # the last of them, which are tried alone too
LEAST_FITTED = 4  # steps that a gain may be fitted to
SENT = 96  # steps whose commands are kept: the window, and the longest delay that may be declared
NOISES = 3  # kinds of noise: from a push on the plant, which enters one error, to a sensor's,
SENSOR_ECHO = 0.9  # of which this share comes back in the next error with the opposite sign
ECHO_VARIANCE = 1.5  # that echo makes a correlation two steps apart vary this much more
RIDGE = 0.1  # steps that count as having shown no offset and no change of gain
BEND = 0.1  # the share of its size by which a disturbance may differ from a ramp or a step
TIE = 1e-6  # a smaller advantage is rounding
MEMORY = 16  # steps over which a state's usual change is averaged
SLIGHT = 0.02  # an error within this share of the usual change is no evidence,
RESIDUE = 1e-4  # nor one within this share of the episode's largest change,
ROUNDING = 1e-6  # nor one within this share of the numbers that it comes from
LARGEST_ERROR = 100.0  # that one state adds to `model_error`
OUTLIER = 5.0  # an error of this many times the usual one is a surprise,
PERSISTENT = 3  # and fewer surprises in a row than this are an impact
STRAYING = 3.5  # a running sum of errors of this many times the usual one calls for a look,
PROMISING = 0.5  # and so does this share of the evidence that an explanation needs
BACK_OFF = 0.25  # otherwise the next look waits this share of the steps since the last finding

# The actuators
LONGEST_DELAY = 8  # that is looked for, in steps
SHORTEST_LAG = 0.2
LONGEST_LAG = 12.0
LAGS = 16  # tried with each delay, from zero; then as many again round the best
LAG_PRICE = 4.0  # the evidence by which a timing with a lag must beat one without
LEAST_GAIN = 0.25
MOST_GAIN = 4.0
UNIT_GAIN = 0.02  # a gain this near to 1 is 1
GAIN_PRIOR = 4.0  # the inverse variance of a gain's change
GAIN_PASSES = 4  # of reweighting the states
FIRST_EVIDENCE = 14.0  # that gains or a first timing need,
FURTHER_EVIDENCE = 4.0  # and a better timing for the same steps
CLEARER_TIMING = 2.0  # the factor by which a timing must cut the squared error of some state,
CLEARER_THAN_SLIP = 8.0  # or this, once the guard has acted,
CLEARER_AT_ONCE = 16.0  # or this, in fewer than LEAST_FITTED steps
CLEARER_GAINS = 3.0  # the factor by which gains must,
COLOUR = 14.0  # along with this evidence that its errors follow from earlier ones,
OBVIOUS = 100.0  # unless they cut it by this factor

# The disturbance
DISTURBED = 22.0  # the evidence that wakes the estimator,
NOTICEABLE = 2.5  # for a disturbance of this many times the error that is no evidence
SHIFTED = 14.0  # the evidence that it has changed within the window
CALM = 3.0  # below this evidence, it is dropped
STEADY = 64  # if it keeps a sign for half a window but not this long, the next waits a window
HOLD_PRICE = 1e-6  # of the steady state's cost, beside that of its not being steady

# The guard
MISMATCH = 28.0  # the evidence for it to act,
ACQUITTAL = 20.0  # and to stand down
HARMFUL = 0.1  # errors that add this many cost scales to the cost-to-go
URGENCY = 2.0  # make their evidence count this many times
FINE = 1e-4  # in the first steps, a slip gets credit for fitting to this share of the squared floor
SIZEABLE = 0.1  # the least error that a fitted scale must explain, as a share of the change
DRIVEN = 0.25  # the share of a state's predicted variance that makes it one that the controls drive
USELESS_STEPS = 8  # with an error beyond the state's change that make a case with no explanation,
USELESS_SHARE = 0.6  # if they are this share of the steps
PHANTOM = 4.0  # a squared load of this many times the squared change does not move the plant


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


class SlipKind(enum.IntEnum):
    """What the guard holds against a model."""

    NONE = 0
    STATE_SCALE = 1
    STATE_ORDER = 2
    CONTROL_SIGN = 3
    CONTROL_ORDER = 4
    TIME_STEP = 5
    DRIFT_SIGN = 6
    LOAD = 7
    UNEXPLAINED = 8


class Ending(enum.IntEnum):
    """How a simulator's step ended."""

    NONE = 0
    TERMINATED = 1
    DIVERGED = 2


class ViewRow(enum.IntEnum):
    """The rows of a view's table. A column that normalizes has a limit above zero."""

    VALUE = 0
    EARLIER = 1
    MEAN = 2
    VARIANCE = 3
    EPSILON = 4
    LIMIT = 5
    COUNT = 6


class Phase(enum.IntEnum):
    """The parts of a step that are timed."""

    ROLLOUT = 0
    LINEARIZATION = 1
    NEWTON = 2
    LINE_SEARCH = 3
