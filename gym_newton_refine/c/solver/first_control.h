/* Change a finished plan's first control: some of the way back to the agent's, or by the noise that
 * shows a learner more than the best path. */
#pragma once

#include "line_search.h"

/* Give the plan another first control, and let its gains make up for that, unless its weighted
 * excess is then above `most`. Returns whether it did. */
static bool replace_first_control(Step *s, const double *u, double most) {
  memcpy(s->trial[0], s->next.plan[0], sizeof(Stage));
  memcpy(s->trial[0] + NX, u, sizeof(double) * NU);
  for (int k = 0; k < s->N; k++) {
    if (k > 0) follow(&s->next.feedback[k], 0, s->next.plan[k], s->trial[k]);
    advance(s, s->trial, k);
  }
  const Merit near = merit(s, s->trial);
  if (isnan(near.cost) || near.weighted_excess > most) return false;
  const Status status = s->status;
  accept(s, near, s->slot->step_size);
  s->status = status;
  return true;
}

/* Without a policy, nothing but the proximity term speaks for the agent, and a steep cost outweighs
 * it. So hold the first control within the cost's share of its range, unless a limit needs more. */
static void keep_near_proposal(Step *s) {
  const Solver *solver = s->solver;
  const double share = solver->cost_weight, *planned = s->next.plan[0] + NX;
  if (has_policy(solver) || !s->proposed || share == 0 || share == 1) return;
  bool moved = false;
  double u[NU];
  for (int i = 0; i < NU; i++) {
    const double reach = 2 * share * solver->controls[i].scale;
    u[i] = clip(planned[i], s->anchor[i] - reach, s->anchor[i] + reach);
    moved |= u[i] != planned[i];
  }
  if (moved && replace_first_control(s, u, s->merit.weighted_excess)) s->status = STATUS_REFINED;
}

/* Whether the plan may start from another state than the agent has seen. */
INLINE bool has_baseline(const Step *s) {
  return (s->delay_steps || s->slot->estimate.trust < 1) && has_policy(s->solver) &&
         !s->solver->memory;
}

/* The policy's action at the plan's start. Call it before the rollout, whose first stage must have
 * the last word on a recurrent policy's state. */
static void ask_for_baseline(Step *s) {
  double observation[NY];
  model_observation(s->start, reference_at(s, 0), s->parameters, observation);
  ask_policy(s, 0, observation, s->baseline);
}

/* Make that a control, with whatever the agent has added to the policy's action. */
static void find_baseline(Step *s) {
  const bool was_asked = has_baseline(s);
  if (was_asked) {
    double action[NU];
    for (int j = 0; j < NU; j++)
      action[j] = s->baseline[j] + (s->proposed ? s->slot->proposal[j] - s->slot->expected[j] : 0);
    model_control(action, s->baseline);
  }
  if (!was_asked || !all_finite(s->baseline, NU)) memcpy(s->baseline, s->anchor, sizeof s->anchor);
  clip_control(s->solver, s->baseline);
}

/* Report the whole correction, and how it depends on the state. */
static void report_correction(const Step *s) {
  for (int j = 0; j < NU; j++) s->slot->correction[j] = s->next.plan[0][NX + j] - s->baseline[j];
  for (int i = 0; i < TASK_NX; i++) {
    double dw[NW] = {0};
    dw[i] = 1;
    control_law(&s->next.feedback[0], 0, dw);
    for (int j = 0; j < NU; j++) s->slot->feedback[j][i] = dw[NX + j];
  }
}

/* Apply only the trusted share of the correction. Its steady part is trusted further, and so is
 * the rest where a limit needs it. */
static void shrink_correction(Step *s) {
  const Estimate *estimate = &s->slot->estimate;
  find_baseline(s);
  report_correction(s);
  if (estimate->trust == 1 || !(s->proposed || has_policy(s->solver))) return;
  const double shares[] = {estimate->trust, estimate->limit_trust};
  const double mended = larger(s->first_merit.weighted_excess - s->merit.weighted_excess, 0);
  const double most[] = {s->merit.weighted_excess + (1 - estimate->limit_trust) * mended, INFINITY};
  for (int trial = 0; trial < 2 && shares[trial] < 1; trial++) {
    double u[NU];
    for (int j = 0; j < NU; j++) {
      const double steady = s->baseline[j] + estimate->steady_correction[j];
      u[j] = s->anchor[j] + estimate->steady_trust * (steady - s->anchor[j]) +
             shares[trial] * (s->next.plan[0][NX + j] - steady);
    }
    if (replace_first_control(s, u, most[trial])) return;
  }
}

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
