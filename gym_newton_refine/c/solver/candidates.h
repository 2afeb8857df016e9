/* Trajectories other than the Newton step's: to linearize along, or to apply instead. */
#pragma once

#include "arena.h"
#include "iteration.h"

/* Without a policy, the rollout already is the previous plan. */
INLINE bool has_previous_plan(const Step *s) {
  return s->solver->keep_plan != KEEP_PLAN_NEVER && s->slot->planned && has_policy(s->solver);
}

static void accept_previous_plan(Step *s, Merit kept) {
  accept(s, kept, 0);
  for (int k = 0; k < s->N; k++) s->next.feedback[k] = s->last.feedback[shifted_stage(s, k)];
}

/* Linearize along the previous plan if it is less far off than `limit`. */
static void start_from_previous_plan(Step *s, double limit) {
  follow_previous_plan(s, s->trial);
  const Merit kept = merit(s, s->trial);
  if (start_merit(s, kept) < limit) accept_previous_plan(s, kept);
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

/* Solve the program along a guess that need not obey the model (multiple shooting). */
static bool solve_along_guess(Step *s) {
  for (int k = 0; k < s->N; k++) {
    model_dynamics(s->guess[k], reference_at(s, k), parameters_at(s, k), s->gaps[k]);
    for (int i = 0; i < NX; i++) s->gaps[k][i] -= s->guess[k + 1][i];
  }
  forget_duals(s);
  linearize(s);
  s->regularization = s->slot->regularization;
  return converge(s, s->N + 1, s->scales.barrier);
}

static void step_guess(const Step *s) {
  for (int k = 0; k <= s->N; k++) {
    for (int i = 0; i < (k < s->N ? NW : NX); i++)
      s->guess[k][i] += s->blocks[k / LANES].dw[i][k % LANES];
    clip_control(s->solver, s->guess[k] + NX);
  }
}

/* An unstable plant falls over in a poor rollout, and no step from there stands it up again. So
 * guess that it stands still, and improve the guess until its gains hold the model within the
 * limits. The best of their trajectories takes the plan's place, if it is the better start. */
static void guess_standstill(Step *s) {
  Step still = *s, *member = &still;
  still.next.plan = s->guess;
  still.has_gaps = true;
  still.length = 1;
  still.merit.arrival.stage = 0;
  for (int k = 0; k <= s->N; k++) {
    memcpy(s->guess[k], s->start, sizeof s->start);
    for (int i = 0; i < NU; i++) s->guess[k][NX + i] = s->solver->controls[i].rest;
  }
  const double level = fabs(merit(s, s->guess).level);
  tune(&still, level, level);
  still.scales.barrier = GUESS_BARRIER * still.scales.cost;
  s->slot->duals = DUALS_NONE;
  const double most = s->slot->iterations + GUESS_ITERATIONS;
  for (still.round = 0; still.round < GUESSES && s->slot->iterations < most; still.round++) {
    if (!has_work(s->slot)) return;
    const bool solved = solve_along_guess(&still);
    s->scales = still.scales;
    reassess(s);
    if (!solved) return;
    simulate_trials(&member, 1);
    const Merit held = merit(s, s->trial);
    if (start_merit(s, held) < start_merit(s, s->merit)) accept(s, held, 0);
    if (held.excess_l2 < FAR_EXCESS) return;
    step_guess(&still);
    if (still.round == 0 && isnan(s->merit.cost)) { /* see `settle_for_guess` */
      memcpy(s->next.plan, s->guess, sizeof(Stage) * (s->N + 1));
      s->guessed = true;
    }
  }
}

/* That may take half of the work that is left. */
static void start_from_standstill(Step *s) {
  const double reserved = s->slot->work_limit ? ceil(s->slot->work / 2) : 0;
  s->slot->work -= reserved;
  if (has_work(s->slot)) guess_standstill(s);
  s->slot->work += reserved;
}

/* Every trajectory overflows. If the agent's action breaks a limit at once, the first guess is
 * still the lesser evil, although it does not obey the model. Returns whether it is the plan. */
static bool settle_for_guess(Step *s) {
  if (!s->guessed || !breaks_limit(s, s->rollout, false)) return false;
  s->merit = merit(s, s->next.plan);
  memset(s->next.feedback, 0, sizeof(Feedback) * s->N);
  return !isnan(s->merit.cost);
}

/* Take the next of a few steady controls as the plan, if it is less far off than `limit`. They are
 * a small and then a large move from rest, each way, and different for each control. */
static bool start_from_probe(Step *s, double limit) {
  while (s->probes < PROBES) {
    const double move = (s->probes < 2 ? SMALL_PROBE : LARGE_PROBE) * (s->probes % 2 ? -1 : 1);
    double u[NU];
    for (int i = 0; i < NU; i++)
      u[i] = s->solver->controls[i].rest + move * s->solver->controls[i].scale / (i + 1);
    s->probes++;
    hold_control(s, u, s->trial);
    const Merit probed = merit(s, s->trial);
    if (!(start_merit(s, probed) < limit)) continue;
    accept(s, probed, 0);
    return true;
  }
  return false;
}
