/* From a measurement to an action.
 *
 * A step changes its slot and the spare warm start, and nothing else that lasts. So one that is
 * taken on a copy of the slot commits nothing. */
#pragma once

#include "arena.h"
#include "step.h"

/* Read the proposed action as a control, if there is a usable one. */
static void read_proposal(Step *s) {
  model_control(s->slot->proposal, s->anchor);
  clip_control(s->solver, s->anchor);
  s->proposed = s->slot->proposed && all_finite(s->slot->proposal, NU) && all_finite(s->anchor, NU);
}

/* Read the state, and any parameters, from the observation. */
static bool measure(Slot *slot) {
  if (!all_finite(slot->observation, NY)) return false;
  double parameters[NP + 1];
  if (!slot->state_given) model_state(slot->observation, slot->state);
  model_parameters(slot->observation, slot->parameters, parameters);
  memcpy(slot->parameters, parameters, sizeof slot->parameters);
  return all_finite(slot->state, NX);
}

/* The plan's control. Failing that, the agent's; failing that, the last plan's next one. */
static const double *chosen_control(const Step *s) {
  if (has_plan(s->status)) return s->next.plan[0] + NX;
  if (s->proposed) return s->anchor;
  const bool rolled_out = s->status != STATUS_BAD_OBSERVATION && all_finite(s->rollout[0], NW);
  return rolled_out ? s->rollout[0] + NX : s->slot->fallback;
}

/* Report the step in its slot, and make its warm start the slot's. */
static void commit(const Step *s) {
  Slot *slot = s->slot;
  model_action(chosen_control(s), slot->action);
  slot->status = s->status;
  slot->planned = has_plan(s->status);
  if (slot->planned) {
    memcpy(slot->fallback, s->next.plan[1] + NX, sizeof slot->fallback);
    slot->expected_cost = s->merit.cost + s->merit.trend;
    slot->cost_spread = s->merit.spread;
    slot->cost_level = s->merit.level;
    slot->cost_scale = grown(slot->cost_scale, s->merit.spread);
    if (slot->proposed && !s->proposed) slot->status = STATUS_BAD_ACTION;
  } else {
    slot->duals = DUALS_NONE;
    slot->iterations = slot->step_size = slot->gain = 0;
  }
  slot->clock++;
  slot->warm_start = 1 - slot->warm_start;
}

/* Step up to LANES environments together. */
static void whole_step(Step *steps, int count) {
  Step *measured[LANES];
  int found = 0;
  for (Step *s = steps; s < steps + count; s++) {
    read_proposal(s);
    if (measure(s->slot))
      measured[found++] = s;
    else
      s->status = STATUS_BAD_OBSERVATION;
  }
  if (found) refine(measured, found);
  for (int l = 0; l < count; l++) commit(&steps[l]);
}
