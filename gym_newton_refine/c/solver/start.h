/* Where a plan starts: the measured state and the hidden ones, carried on over the commands that
 * are still under way. model/start.py is the same in Python. */
#pragma once

#include "solver.h"

/* The actuators' levels, as the command of `age` steps ago reaches them. */
static void actuator_levels(const Slot *slot, int age, double *level) {
  memcpy(level, slot->commands.old_level, sizeof(double) * NU);
  for (int older = SENT; older > age; older--) {
    const double *u = sent(slot, older);
    for (int j = 0; j < NU; j++) level[j] = u[j] + slot->estimate.decay * (level[j] - u[j]);
  }
}

INLINE double *append(double *to, const double *values, int count) {
  memcpy(to, values, sizeof(double) * count);
  return to + count;
}

/* The task's parameters, and then any corrections and any span, in the order of model/hidden.py. */
static void load_parameters(Step *s) {
  double *end = append(s->parameters, s->slot->parameters, TASK_NP);
  const Estimate *estimate = &s->slot->estimate;
  if (CORRECTED) {
    end = append(end, (double[]){estimate->decay, estimate->share}, 2);
    for (int j = 0; j < NU; j++)
      end = append(end, estimate->actuator_gain[j] + (COUPLED ? 0 : j), COUPLED ? NU : 1);
    end = append(end, estimate->bias, NU);
    end = append(end, estimate->hold, NU);
    end = append(end, estimate->disturbance, TASK_NX);
    end = append(end, estimate->pace, TASK_NX);
    s->delay_steps = (int)estimate->delay;
  }
  if (STRETCHED) {
    *end = 1;
    *append(s->long_parameters, s->parameters, NP - 1) = s->slot->span;
  }
}

/* From the slot's state, which is `ago` steps old, take `steps` steps under the commands sent. */
static void predict_over_delay(const Step *s, int ago, int steps, double *x) {
  double w[NW];
  memcpy(x, s->slot->state, sizeof s->slot->state);
  if (HAS_RATES) memcpy(x + TASK_NX, sent(s->slot, 1), sizeof(double) * NU);
  if (CORRECTED) actuator_levels(s->slot, s->delay_steps + ago, x + NX - NU);
  for (int k = 0; k < steps; k++) {
    const int age = s->delay_steps + ago - k;
    memcpy(w, x, sizeof(double) * NX);
    memcpy(w + NX, sent(s->slot, age), sizeof(double) * NU);
    model_dynamics(w, reference_at(s, -age), s->parameters, x);
  }
}

static void find_start(Step *s) {
  load_parameters(s);
  predict_over_delay(s, 0, s->delay_steps, s->start);
}
