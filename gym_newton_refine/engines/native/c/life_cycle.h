/* From a measurement to an action.
 *
 * A step changes its slot and the spare warm start, and nothing else that lasts. So one that is
 * taken on a copy of the slot commits nothing. */
#pragma once

#include "arena.h"
#include "learn.h"
#include "start.h"
#include "step.h"

/* Read the proposed action as a control, if there is a usable one. */
static void read_proposal(Step *s) {
  model_control(s->slot->proposal, s->anchor);
  clip_control(s->solver, s->anchor);
  s->proposed = s->slot->proposed && all_finite(s->slot->proposal, NU) && all_finite(s->anchor, NU);
}

/* Whether this model is the one to plan. The plain one is asked first, and learns from the
 * measurement before it answers. */
static bool is_ours(const Solver *solver, Slot *slot) {
  if (!CORRECTED) learn(solver, slot);
  return slot->estimate.corrected == CORRECTED;
}

/* Whether the guard leaves the step to the agent. Without one, a plan is all that there is. */
INLINE bool stands_aside(const Step *s) {
  return is_mismatched(s->slot) && (s->proposed || has_policy(s->solver));
}

static void ask_agent(Step *s) {
  memcpy(s->rollout[0], s->start, sizeof s->start);
  if (has_policy(s->solver)) policy_control(s, 0);
  clip_control(s->solver, s->rollout[0] + NX);
  s->status = STATUS_MODEL_MISMATCH;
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
  double u[NU];
  memcpy(u, chosen_control(s), sizeof u);
  for (int i = 0; i < NU; i++) {
    const Control *control = &s->solver->controls[i];
    u[i] = clip(u[i], sent(slot, 1)[i] + control->least_change,
                sent(slot, 1)[i] + control->most_change);
  }
  model_action(u, slot->action);
  slot->status = s->status;
  slot->planned = has_plan(s->status);
  if (slot->planned) {
    memcpy(slot->fallback, s->next.plan[1] + NX, sizeof slot->fallback);
    slot->expected_cost = s->merit.cost + s->merit.trend;
    slot->cost_spread = s->merit.spread;
    slot->cost_level = s->merit.level;
    slot->cost_scale = grown(slot->cost_scale, s->merit.spread);
    if (slot->proposed && !s->proposed) slot->status = STATUS_BAD_ACTION;
    if (is_mismatched(slot)) slot->status = STATUS_MODEL_MISMATCH;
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
    if (!s->slot->history.measured) {
      s->status = STATUS_BAD_OBSERVATION;
      continue;
    }
    load_parameters(s);
    find_start(s);
    if (stands_aside(s))
      ask_agent(s);
    else
      measured[found++] = s;
  }
  if (found) refine(measured, found);
  for (int l = 0; l < count; l++) commit(&steps[l]);
}
