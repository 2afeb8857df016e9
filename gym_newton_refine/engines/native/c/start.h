/* Where a plan starts: the measured state and the hidden ones, carried on over the commands that
 * are still under way. engines/start.py is the same in Python. */
#pragma once

#include "dynamics.h"

/* The actuators' levels, as the command of `age` steps ago reaches them. */
static void actuator_levels(const Slot *slot, int age, double *level) {
  memcpy(level, slot->history.old_level, sizeof(double) * NU);
  for (int older = SENT; older > age; older--) {
    const double *u = sent(slot, older);
    for (int j = 0; j < NU; j++) level[j] = u[j] + slot->estimate.decay * (level[j] - u[j]);
  }
}

static void load_parameters(Step *s) {
  memcpy(s->parameters, s->slot->parameters, sizeof s->slot->parameters);
  memcpy(s->parameters + PLANT_NP, (const char *)&s->slot->estimate + offsetof(Estimate, decay),
         sizeof(double) * (NP - PLANT_NP));
  s->lead = CORRECTED ? (int)s->slot->estimate.delay : 0;
}

/* From the plant's state of `ago` steps ago, take `steps` steps under the commands sent. */
static void carry_on(const Step *s, const double *state, int ago, int steps, double *x) {
  double w[NW];
  memcpy(x, state, sizeof s->slot->state);
  if (HAS_RATES) memcpy(x + PLANT_NX, sent(s->slot, 1), sizeof(double) * NU);
  if (CORRECTED) actuator_levels(s->slot, s->lead + ago, x + NX - NU);
  for (int k = 0; k < steps; k++) {
    const int age = s->lead + ago - k;
    memcpy(w, x, sizeof(double) * NX);
    memcpy(w + NX, sent(s->slot, age), sizeof(double) * NU);
    dynamics_step(w, reference_at(s, -age), s->parameters, x);
  }
}

static void find_start(Step *s) { carry_on(s, s->slot->state, 0, s->lead, s->start); }
