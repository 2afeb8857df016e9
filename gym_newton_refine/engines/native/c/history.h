/* What the estimator remembers: the commands, and how the plant answered the last few. */
#pragma once

#include "solver.h"

INLINE double square(double value) { return value * value; }

/* File the last step's action as its command, before the clock's step is taken. */
static void remember_command(const Solver *solver, Slot *slot) {
  History *history = &slot->history;
  double *u = history->sent[((int64_t)slot->clock - 1) % SENT], *level = history->old_level;
  for (int j = 0; j < NU; j++) level[j] = u[j] + slot->estimate.decay * (level[j] - u[j]);
  model_control(slot->action, u);
  clip_control(solver, u);
}

/* The outcome of the step of `age` steps ago, from 1 to WINDOW. */
INLINE Sample *sample_of(Slot *slot, int age) {
  return &slot->history.samples[((int64_t)slot->clock - age + WINDOW) % WINDOW];
}

/* What the actuators delivered in each of the last WINDOW steps, newest first. */
static void deliver(const Slot *slot, double delivered[WINDOW][NU]) {
  const Estimate *estimate = &slot->estimate;
  const int delay = estimate->delay;
  double level[NU];
  memcpy(level, slot->history.old_level, sizeof level);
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
static inline bool is_impact(Slot *slot, int age) {
  if (!sample_of(slot, age)->surprising) return false;
  int newest = age, oldest = age;
  while (newest > 1 && sample_of(slot, newest - 1)->surprising) newest--;
  while (oldest < WINDOW && sample_of(slot, oldest + 1)->surprising) oldest++;
  return oldest - newest + 1 < PERSISTENT;
}

/* The latest surprises, with no PERSISTENT calm steps between them or since. */
typedef struct {
  int count, onset;
} Burst;

static inline Burst latest_burst(Slot *slot) {
  Burst burst = {0, 0};
  for (int age = 1; age <= WINDOW && age <= burst.onset + PERSISTENT; age++)
    if (sample_of(slot, age)->surprising) burst = (Burst){burst.count + 1, age};
  return burst;
}
