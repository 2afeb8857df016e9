/* The step: roll out, linearize, take the Newton step, search the line. */
#pragma once

#include "candidates.h"

/* Whether the plan is not finite; or, if there is none to fall back on, far outside the limits. */
INLINE bool is_lost(const Step *s, bool nothing_else) {
  return isnan(s->merit.cost) || (nothing_else && s->merit.stray > LOST);
}

/* Choose the plan to linearize along first. Normally that is the rollout. */
static void begin(Step *s) {
  Slot *slot = s->slot;
  /* The last step applied its own previous plan, which is now due for a Newton step. */
  const bool overdue = s->solver->insists && slot->status == STATUS_REFINED && slot->step_size == 0;
  slot->iterations = 0;
  if (!s->proposed) memcpy(s->anchor, s->rollout[0] + NX, sizeof s->anchor);
  tune(s, slot->planned ? slot->cost_spread : 0, slot->planned ? slot->cost_level : 0);
  s->first_merit = merit(s, s->rollout);
  return_to_rollout(s);

  const bool hopeless = distance(s, s->merit) > slot->expected_cost + HOPELESS * s->scales.swing;
  if ((hopeless || overdue) && has_previous_plan(s))
    start_from_previous_plan(s, overdue ? INFINITY : distance(s, s->merit));
  if (s->solver->insists) {
    const bool no_good_plan = !slot->planned || slot->status == STATUS_LIMIT_BROKEN;
    if (is_lost(s, no_good_plan)) start_from_standstill(s);
    if (is_lost(s, !slot->planned)) start_from_probe(s, distance(s, s->merit));
    s->probes = 0;
  }
  s->from_rollout = has_policy(s->solver) && s->status == STATUS_NO_IMPROVEMENT;
  s->searching = !isnan(s->merit.cost);
  if (!s->searching)
    s->status = settle_for_guess(s) ? STATUS_LIMIT_BROKEN : STATUS_ROLLOUT_DIVERGED;
}

/* Linearize along the plan, and take the Newton step. Returns whether that gave a direction. */
static bool find_direction(Step *s) {
  if (s->round > 0 || s->slot->duals == DUALS_NONE) {
    /* While the plan is still far from the best, its own costs understate what is at stake. */
    const double at_stake = s->round ? (s->earlier_merit.cost - s->merit.cost) / s->N
                                     : s->solver->cost_weight * s->merit.level;
    tune(s, fmax(s->merit.spread, fabs(at_stake)), s->merit.level);
  }
  tune_barrier(s);
  /* Large multipliers may come of a glitch, but within a step they belong to the problem. */
  if (s->round > 0 && s->solver->insists) s->slot->duals = DUALS_USABLE;
  if (s->slot->duals != DUALS_USABLE)
    forget_duals(s);
  else if (s->round == 0)
    shift_duals(s);
  if (linearize(s)) reassess(s);
  s->earlier_merit = s->merit;
  end_phase(s->watch, PHASE_LINEARIZATION);

  bool solved = newton_step(s);
  if (!solved) s->slot->duals = DUALS_NONE;
  if (!solved && s->solver->insists && borrow_derivatives(s)) solved = newton_step(s);
  if (solved && s->round < s->solver->linearizations) *s->terminal = *s->boundary;
  end_phase(s->watch, PHASE_NEWTON);
  return solved;
}

/* As `find_direction`, with probes in reserve. A spare linearization that fails spoils nothing. */
static bool find_any_direction(Step *s) {
  while (!find_direction(s)) {
    s->slot->duals = DUALS_NONE;
    const bool spare = s->round >= s->solver->linearizations;
    if (s->solver->insists && s->round == 0 && start_from_probe(s, INFINITY)) continue;
    if (spare)
      memset(s->next.gains, 0, sizeof(Gain) * s->N);
    else
      s->status = STATUS_SOLVER_FAILED;
    s->searching = false;
    return false;
  }
  return true;
}

/* Whether the plan breaks a limit, is the first, or (where plans are kept) costs more than the
 * last one led to expect. */
INLINE bool is_suspect(const Step *s) {
  if (!s->slot->planned || (s->solver->insists && s->merit.breach > 0)) return true;
  const double allowed = s->slot->expected_cost + SETBACK * s->scales.swing;
  return s->solver->keep_plan != KEEP_PLAN_NEVER && s->merit.cost > allowed;
}

/* After the usual linearizations, try the previous plan: the policy may not know how to finish
 * what that began. Returns whether more are needed. */
static bool needs_more(Step *s) {
  if (!is_suspect(s)) {
    if (s->solver->keep_plan == KEEP_PLAN_ALWAYS) consider_previous_plan(s);
    return false;
  }
  const bool kept = consider_previous_plan(s);
  return !(kept && s->from_rollout) || is_suspect(s);
}

/* Whether the last linearization changed the plan, or the barrier that the next would have. */
static bool makes_progress(const Step *s) {
  const Merit now = s->merit, before = s->earlier_merit;
  return fabs(now.breach - before.breach) > PROGRESS * before.breach ||
         fabs(now.cost - before.cost) > SETTLED * s->scales.swing ||
         s->N * fmax(now.spread, QUIET * s->scales.cost) < s->scales.swing / 4;
}

/* Decide, after a line search, whether to take another linearization. */
static bool goes_on(Step *s) {
  const int spare = ++s->round - s->solver->linearizations;
  const double before = priced(s, s->earlier_merit);
  if (spare < 0) return fabs(priced(s, s->merit) - before) > STALLED * fabs(before);
  const bool may =
      s->round < s->solver->most_linearizations && s->slot->iterations < MOST_ITERATIONS;
  if (spare == 0) return needs_more(s) && may;
  /* The first spare program is not solved in full, so its failure proves nothing. */
  const bool unsolved = spare == 1 && (s->merit.breach > 0 || s->slot->step_size == 0);
  return may && is_suspect(s) && (unsolved || makes_progress(s));
}

/* Apply the best trajectory that is known, and say if it breaks a limit. */
static void conclude(Step *s) {
  if (s->solver->insists) {
    if (s->round > s->solver->linearizations && s->merit.breach > 0) consider_previous_plan(s);
    if (s->status == STATUS_REFINED && beats_plan(s, s->first_merit)) return_to_rollout(s);
  }
  keep_near_proposal(s);
  /* The paper's step only answers for what it applies. */
  if (s->merit.breach > 0 && breaks_limit(s, s->next.plan, s->solver->insists))
    s->status = STATUS_LIMIT_BROKEN;
  const double gain = priced(s, s->first_merit) - priced(s, s->merit);
  s->slot->gain = isfinite(gain) ? gain : 0;
}

/* The whole step, for up to LANES environments whose states are known. */
static void refine(Step *const *steps, int count) {
  const Solver *solver = steps[0]->solver;
  Stopwatch *watch = steps[0]->watch;
  if (MEMBERS > 1 && solver->network && count > 1)
    rollout_together(steps, count);
  else
    for (int l = 0; l < count; l++) rollout(steps[l]);
  for (int l = 0; l < count; l++) begin(steps[l]);
  end_phase(watch, PHASE_ROLLOUT);

  for (;;) {
    Step *directed[LANES];
    int found = 0;
    for (int l = 0; l < count; l++)
      if (steps[l]->searching && find_any_direction(steps[l])) directed[found++] = steps[l];
    if (!found) break;
    line_search(directed, found);
    for (int l = 0; l < count; l++)
      if (steps[l]->searching) steps[l]->searching = goes_on(steps[l]);
    end_phase(watch, PHASE_LINE_SEARCH);
  }

  for (int l = 0; l < count; l++)
    if (has_plan(steps[l]->status)) conclude(steps[l]);
  end_phase(watch, PHASE_LINE_SEARCH);
}
