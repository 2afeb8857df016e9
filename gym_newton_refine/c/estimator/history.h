/* What the estimator remembers: how the plant answered the last few commands. estimator/history.py
 * explains the fields. */
#pragma once

#include "../solver/solver.h"

/* The controls that a sample responds to: those of the last TAPS steps, newest first. */
#define TAPS (NS ? FILTER_TAPS : 1)
#define INPUTS (TAPS * NU)
#define OLDEST (WINDOW + 1 - TAPS) /* the age of the oldest sample whose inputs are known */
#define SENSED (NS ? NS : TASK_NX)
#define CHANNELS (TASK_NX + NU)

/* A loop over a sparsity pattern. A microcontroller has no flash to spare for unrolling these. */
#if LANES > 1
#define SPARSE(i, count) UNROLL(i, count)
#else
#define SPARSE(i, count) _Pragma("GCC unroll 1") for (int i = 0; i < (count); i++)
#endif

/* For a function with large tables. Inlined, those would stay on the stack beneath the next one's,
 * and an export has little of it. */
#define STACKED_APART static __attribute__((noinline))

typedef struct {
  double valid, surprising, change[TASK_NX], response[TASK_NX], B[TASK_NX][INPUTS];
} Sample;

typedef struct {
  double residual[SENSED], last_error[SENSED], echo[SENSED];
  double quick_sum[SENSED], slow_sum[SENSED], unsummed[SENSED];
  double update_sum[TASK_NX], process_noise[TASK_NX], covariance[TASK_NX][TASK_NX];
} Filter;

#define OBSERVED (NS ? TASK_NX : 0)

typedef struct {
  double offset[OBSERVED], variance[NS], covariance[OBSERVED][OBSERVED];
  double sensitivity[INPUTS][OBSERVED];
} Observer;

typedef struct {
  double ee[CHANNELS], ep[CHANNELS], pp[CHANNELS];
} Moments;

typedef struct {
  double last_correction[NU], size, jump, reaction, smooth_trust;
  Moments lasting;
  double worst, worst_channel, low_steps;
} Record;

typedef struct {
  double since, settled, starting, informed, due, alert_until;
  double fresh_until, old_delay, old_lag, patience, first_delay, last_delay;
  double measured, state[TASK_NX], reference[NR], parameters[TASK_NP];
  double motion[TASK_NX], peak[TASK_NX], least[TASK_NX], floor[TASK_NX], usual_error[TASK_NX];
  Filter filter;
  Observer observer;
  Record record;
  Sample samples[WINDOW];
} History;

typedef struct {
  double stage, to_go, harmless, is_pushed;
} StateCost;

/* The settings, and the records of the environment that it is working on. */
typedef struct Estimator {
  int known_delay, known_lag;
  const StateCost *state_costs;
  const Solver *solver;
  History *history;
  Slot *slot;
  Estimate *estimate;
  double clock;
} Estimator;

INLINE double square(double value) { return value * value; }

INLINE double dot(const double *a, const double *b, int n) {
  double total = 0;
  for (int t = 0; t < n; t++) total += a[t] * b[t];
  return total;
}

/* The outcome of the step of `age` steps ago, from 1 to WINDOW. */
INLINE Sample *sample_of(const Estimator *estimator, int age) {
  return &estimator->history->samples[((int64_t)estimator->clock - age + WINDOW) % WINDOW];
}

/* What the actuators delivered in each of the last WINDOW steps, newest first. */
static void deliver(const Slot *slot, double delivered[WINDOW * NU]) {
  const Estimate *estimate = &slot->estimate;
  const int delay = estimate->delay;
  double level[NU];
  memcpy(level, slot->commands.old_level, sizeof level);
  for (int age = estimate->lag ? SENT : WINDOW + delay; age > delay; age--) {
    const double *u = sent(slot, age);
    for (int j = 0; j < NU; j++) {
      const double gap = level[j] - u[j];
      if (age - delay <= WINDOW)
        delivered[(age - delay - 1) * NU + j] = u[j] + estimate->share * gap;
      level[j] = u[j] + estimate->decay * gap;
    }
  }
}

/* What the plant feels of some rows of delivered controls, after the gains and the bias. */
INLINE void apply_gains(const Estimate *estimate, const double *delivered, int rows, double *felt) {
  for (int k = 0; k < rows; k++)
    for (int j = 0; j < NU; j++)
      felt[k * NU + j] =
          dot(estimate->actuator_gain[j], delivered + k * NU, NU) + estimate->bias[j];
}

/* B u for one state. */
INLINE double effect(const Sample *sample, int i, const double *inputs) {
  return dot(sample->B[i], inputs, INPUTS);
}

/* A x, where F = [A B] is the model's Jacobian, in its first lane. */
static void transition(const lanes *F, const double *x, double *next) {
  SPARSE(i, TASK_NX) {
    next[i] = 0;
    SPARSE(j, TASK_NX)
      if (F_INDEX[i][j] >= 0) next[i] += F_AT(F, i, j, 0) * x[j];
  }
}

INLINE bool is_late(const Estimate *estimate) { return estimate->delay || estimate->lag; }

/* A timing is on probation for as long as the window has the steps that showed it. */
INLINE bool is_on_probation(const Estimator *estimator) {
  return estimator->clock <= estimator->history->fresh_until;
}

/* The largest error that is no surprise. */
INLINE double usual_bound(const History *history, int i) {
  return OUTLIER * sqrt(history->usual_error[i] + square(history->floor[i]));
}

/* Whether a sample is one of fewer than PERSISTENT surprises in a row: an impact, or a glitch. */
static inline bool is_impact(const Estimator *estimator, int age) {
  if (!sample_of(estimator, age)->surprising) return false;
  int newest = age, oldest = age;
  while (newest > 1 && sample_of(estimator, newest - 1)->surprising) newest--;
  while (oldest < WINDOW && sample_of(estimator, oldest + 1)->surprising) oldest++;
  return oldest - newest + 1 < PERSISTENT;
}

/* The latest surprises, with no PERSISTENT calm steps between them or since. */
typedef struct {
  int count, onset;
} Burst;

static inline Burst latest_burst(const Estimator *estimator) {
  Burst burst = {0, 0};
  for (int age = 1; age <= WINDOW && age <= burst.onset + PERSISTENT; age++)
    if (sample_of(estimator, age)->surprising) burst = (Burst){burst.count + 1, age};
  return burst;
}
