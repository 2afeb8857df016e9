/* Add noise to a finished plan's first action, so that a learner sees more than the best path. */
#pragma once

#include "shrink.h"

/* Halve the slot's noise until the plan's gains can make up for it within the limits. */
static void explore(Step *s) {
  Slot *slot = s->slot;
  bool is_wanted = false;
  for (int j = 0; j < NU; j++) is_wanted |= slot->noise[j] != 0;
  if (!is_wanted || s->merit.weighted_excess > 0) return;
  double refined[NU], action[NU], u[NU];
  model_action(s->next.plan[0] + NX, refined);
  for (int trial = 0; trial < NOISE_TRIALS; trial++) {
    for (int j = 0; j < NU; j++) action[j] = refined[j] + slot->noise[j] / (1 << trial);
    model_control(action, u);
    clip_control(s->solver, u);
    if (!replace_first_control(s, u, 0)) continue;
    model_action(u, action);
    for (int j = 0; j < NU; j++) slot->added[j] = action[j] - refined[j];
    return;
  }
}
