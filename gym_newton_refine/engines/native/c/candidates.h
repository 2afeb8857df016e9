/* Trajectories other than the Newton step's: to linearize along, or to apply instead. */
#pragma once

#include "line_search.h"
#include "newton.h"

/* Without a policy, the rollout already is the previous plan. */
INLINE bool has_previous_plan(const Step *s) {
  return s->solver->keep_plan != KEEP_PLAN_NEVER && s->slot->planned && has_policy(s->solver);
}

static void accept_previous_plan(Step *s, Merit kept) {
  accept(s, kept, 0);
  for (int k = 0; k < s->N; k++) s->next.gains[k] = s->last.gains[k + 1 < s->N ? k + 1 : k];
}

/* Linearize along the previous plan if it is less far off than `limit`. */
static void start_from_previous_plan(Step *s, double limit) {
  follow_previous_plan(s, s->trial);
  const Merit kept = merit(s, s->trial);
  if (distance(s, kept) < limit) accept_previous_plan(s, kept);
}

/* Carry on with the previous plan if it beats the new one. */
static bool consider_previous_plan(Step *s) {
  if (!has_previous_plan(s)) return false;
  follow_previous_plan(s, s->trial);
  const Merit kept = merit(s, s->trial);
  if (!beats_plan(s, kept)) return false;
  accept_previous_plan(s, kept);
  return true;
}

/* Judge the rollout and the plan again, after the size of a row has changed. */
static void reassess(Step *s) {
  s->first_merit = merit(s, s->rollout);
  s->merit = s->status == STATUS_NO_IMPROVEMENT ? s->first_merit : merit(s, s->next.plan);
}

static void return_to_rollout(Step *s) {
  memcpy(s->next.plan, s->rollout, sizeof(Stage) * (s->N + 1));
  s->merit = s->first_merit;
  s->status = STATUS_NO_IMPROVEMENT;
  s->slot->step_size = 0;
}

/* An unstable plant falls over in a poor rollout. Linearizing as if it stood still, under a wide
 * barrier, gives gains that hold it up. The best of their trajectories takes the plan's place, if
 * it is the better start. */
static void start_from_standstill(Step *s) {
  Step still = *s, *member = &still;
  still.next.plan = s->standstill;
  for (int k = 0; k <= s->N; k++) {
    memcpy(s->standstill[k], s->slot->state, sizeof s->slot->state);
    for (int i = 0; i < NU; i++) s->standstill[k][NX + i] = s->solver->controls[i].rest;
  }
  const double level = fabs(merit(s, s->standstill).level);
  tune(&still, level, level);
  forget_duals(&still);
  linearize(&still);
  centre(&still, s->N + 1, still.scales.cost, INTERIOR);
  condense(&still, 0, s->N + 1, still.scales.cost);
  s->slot->duals = DUALS_NONE;
  s->slot->iterations++;
  s->scales = still.scales;
  reassess(s);
  if (!riccati_recursion(&still, 0, s->N + 1)) return;
  still.length = 1;
  for (int trial = 0; trial < TRIALS; trial++) {
    simulate_trials(&member, 1);
    const Merit held = merit(s, s->trial);
    if (distance(s, held) < distance(s, s->merit)) accept(s, held, 0);
    still.length /= 2;
  }
}

/* Take the next finite one of a few steady controls as the plan, however poor it is: a small and
 * then a large move from rest, each way, and different for each control. */
static bool start_from_probe(Step *s) {
  while (s->probes < PROBES) {
    const double move = (s->probes < 2 ? SMALL_PROBE : LARGE_PROBE) * (s->probes % 2 ? -1 : 1);
    double u[NU];
    for (int i = 0; i < NU; i++)
      u[i] = s->solver->controls[i].rest + move * s->solver->controls[i].scale / (i + 1);
    s->probes++;
    hold_control(s, u, s->trial);
    const Merit probed = merit(s, s->trial);
    if (isnan(probed.cost)) continue;
    accept(s, probed, 0);
    return true;
  }
  return false;
}
