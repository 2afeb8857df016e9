/* From a measurement to an action: the estimator, if there is one, and then the step. They only
 * meet in the slot.
 *
 * A step changes its slot and the spare warm start, and nothing else that lasts. So one that is
 * taken on a copy of the slot commits nothing. */
#pragma once

#include "../solver/step.h"

struct Estimator;

typedef struct {
  Solver solver;
  int count, threads;
  Slot *slots, *draft;
  Step *prepared;
  double *seconds;
  const struct Estimator *estimator; /* or NULL */
  void (*update_estimate)(const struct Estimator *, Slot *, int index);
} Controller;

/* Read the state, and any parameters, from the observation. */
static bool measure(const Solver *solver, Slot *slot) {
  if (!all_finite(slot->observation, NY)) return false;
  double parameters[TASK_NP + 1];
  model_parameters(slot->observation, slot->parameters, parameters);
  memcpy(slot->parameters, parameters, sizeof slot->parameters);
  if (!slot->state_given) read_state(solver, slot, slot->observation, slot->state);
  return all_finite(slot->state, TASK_NX);
}

/* File the last step's action as its command, before the clock's step is taken. */
static void remember_command(const Solver *solver, Slot *slot) {
  double *u = slot->commands.sent[((int64_t)slot->clock - 1) % SENT];
  double *level = slot->commands.old_level;
  for (int j = 0; j < NU; j++) level[j] = u[j] + slot->estimate.decay * (level[j] - u[j]);
  model_control(slot->action, u);
  clip_control(solver, u);
}

/* Take in the last action and the measurement that followed it. The plain model has done that by
 * the time that the corrected one is called. */
static void take_measurement(const Controller *controller, Slot *slot, int index) {
  if (CORRECTED) return;
  const double was_corrected = slot->estimate.corrected;
  slot->measured = measure(&controller->solver, slot);
  if (slot->clock > 0) remember_command(&controller->solver, slot);
  if (controller->estimator) controller->update_estimate(controller->estimator, slot, index);
  if (slot->estimate.corrected == was_corrected) return;
  slot->planned = false; /* one model's warm start is of no use to the other */
  slot->duals = DUALS_NONE;
}

INLINE bool needs_other_model(const Slot *slot) { return slot->estimate.corrected != CORRECTED; }

/* Read the proposed action as a control, if there is a usable one. */
static void read_proposal(Step *s) {
  model_control(s->slot->proposal, s->anchor);
  clip_control(s->solver, s->anchor);
  s->proposed = s->slot->proposed && all_finite(s->slot->proposal, NU) && all_finite(s->anchor, NU);
}

/* Whether the step is left to the agent: as the trust is low, or the model lacks what is next.
 * Without an agent, a plan is all that there is. */
INLINE bool is_bypassed(const Step *s) {
  double lacks;
  model_unmodelled(s->start, s->proposed ? s->anchor : s->slot->fallback, reference_at(s, 0),
                   s->parameters, &lacks);
  const bool is_doubted = s->slot->estimate.mismatch || s->slot->stale || lacks;
  return is_doubted && (s->proposed || has_policy(s->solver));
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
    if (slot->estimate.mismatch || slot->stale) slot->status = STATUS_MODEL_MISMATCH;
  } else {
    slot->duals = DUALS_NONE;
    slot->iterations = slot->step_size = slot->predicted_decrease = 0;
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
    if (!s->slot->measured) {
      s->status = STATUS_BAD_OBSERVATION;
      continue;
    }
    find_start(s);
    if (is_bypassed(s))
      ask_agent(s);
    else
      measured[found++] = s;
  }
  if (found) refine(measured, found);
  for (int l = 0; l < count; l++) commit(&steps[l]);
}
