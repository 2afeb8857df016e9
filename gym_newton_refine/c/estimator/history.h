/* What the estimator remembers: how the plant answered the last few commands. estimator/history.py
 * explains the fields. */
#pragma once

#include "../solver/solver.h"

typedef struct {
  double kind, first, second, factor, evidence;
} ModelError;

typedef struct {
  double valid, surprising, change[TASK_NX], response[TASK_NX], B[TASK_NX][NU];
} Sample;

typedef struct {
  double since, settled, due, fresh_until;
  double measured, state[TASK_NX], reference[NR], parameters[TASK_NP];
  double motion[TASK_NX], peak[TASK_NX], least[TASK_NX], floor[TASK_NX];
  double usual_error[TASK_NX], error_sum[TASK_NX], usual_error_sum[TASK_NX];
  double offset_sign[TASK_NX], sign_since[TASK_NX], steady_from[TASK_NX];
  ModelError hypothesis;
  Sample samples[WINDOW];
} History;

typedef struct {
  double stage, to_go;
} StateCost;

/* The settings, and the records of the environment that it is working on. */
typedef struct Estimator {
  int known_delay, known_lag;
  const StateCost *state_costs;
  const Solver *solver;
  History *history;
  const Slot *slot;
  Estimate *estimate;
  double clock;
} Estimator;

INLINE double square(double value) { return value * value; }

INLINE bool is_mismatched(const Estimator *estimator) {
  return estimator->history->hypothesis.kind != ERROR_KIND_NONE;
}

/* The outcome of the step of `age` steps ago, from 1 to WINDOW. */
INLINE Sample *sample_of(const Estimator *estimator, int age) {
  return &estimator->history->samples[((int64_t)estimator->clock - age + WINDOW) % WINDOW];
}

/* What the actuators delivered in each of the last WINDOW steps, newest first. */
static void deliver(const Slot *slot, double delivered[WINDOW][NU]) {
  const Estimate *estimate = &slot->estimate;
  const int delay = estimate->delay;
  double level[NU];
  memcpy(level, slot->commands.old_level, sizeof level);
  for (int age = estimate->lag ? SENT : WINDOW + delay; age > delay; age--) {
    const double *u = sent(slot, age);
    for (int j = 0; j < NU; j++) {
      const double gap = level[j] - u[j];
      if (age - delay <= WINDOW) delivered[age - delay - 1][j] = u[j] + estimate->share * gap;
      level[j] = u[j] + estimate->decay * gap;
    }
  }
}

/* B u for one state. */
INLINE double effect(const Sample *sample, int i, const double *u) {
  double total = 0;
  for (int j = 0; j < NU; j++) total += sample->B[i][j] * u[j];
  return total;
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
