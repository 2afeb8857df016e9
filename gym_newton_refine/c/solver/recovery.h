/* Recovery: all that the step does where the paper's iteration is not enough. It mends a start, a
 * direction or a plan. A step that does not enforce its limits only tries the previous plan. */
#pragma once

#include "candidates.h"

/* Whether the plan is not finite; or, if there is none to fall back on, far outside the limits. */
INLINE bool is_unusable(const Step *s, bool nothing_else) {
  return isnan(s->merit.cost) || (nothing_else && s->merit.excess_l2 > FAR_EXCESS);
}

/* Replace a rollout that is no place to linearize. Returns whether there is such a place. */
static bool recover_start(Step *s, double last_step_size) {
  const Slot *slot = s->slot;
  const double own = start_merit(s, s->merit);
  const bool poor = own > slot->expected_cost + POOR_ROLLOUT * s->scales.horizon_cost_range;
  const bool enforces = s->solver->enforces_limits;
  /* The last step applied its own previous plan, which is now due for a Newton step. */
  const bool overdue = enforces && slot->status == STATUS_REFINED && last_step_size == 0;
  if ((poor || overdue || slot->resumes || s->solver->converges) && has_previous_plan(s))
    start_from_previous_plan(s, overdue ? INFINITY : own);
  if (enforces) {
    const bool no_good_plan = !slot->planned || slot->status == STATUS_LIMIT_BROKEN;
    if (is_unusable(s, no_good_plan)) start_from_standstill(s);
    if (is_unusable(s, !slot->planned)) start_from_probe(s, start_merit(s, s->merit));
    s->probes = 0;
  }
  s->from_rollout = has_policy(s->solver) && s->status == STATUS_NO_IMPROVEMENT;
  if (!isnan(s->merit.cost)) return true;
  s->status = settle_for_guess(s) ? STATUS_LIMIT_BROKEN : STATUS_ROLLOUT_DIVERGED;
  return false;
}

/* Where one derivative is not finite, take it from the next stage that has it, or else from the
 * one before. Clears `finite` if no stage has it. */
#define BORROW(entry, stages, finite)                                              \
  do {                                                                             \
    double known = NAN;                                                            \
    for (int step = 0; step < 2 * (stages); step++) {                              \
      const int k = step < (stages) ? (stages)-1 - step : step - (stages);         \
      const double own = s->blocks[k / LANES].entry[k % LANES];                    \
      s->blocks[k / LANES].entry[k % LANES] = known = isfinite(own) ? own : known; \
    }                                                                              \
    finite &= isfinite(known) != 0;                                                \
  } while (0)

/* A root or a norm has no derivative at zero, but does a stage later if the plan moves on. */
static bool borrow_derivatives(const Step *s) {
  bool finite = true;
  for (int i = 0; i < F_STORED; i++) BORROW(F[i], s->N, finite);
  for (int i = 0; i < NW; i++) BORROW(h[i], s->N + 1, finite);
  for (int i = 0; i < H_NONZEROS; i++) BORROW(H[i], s->N + 1, finite);
  for (int i = 0; i < G_STORED; i++) BORROW(G[i], s->N + 1, finite);
  return finite;
}

/* The Newton step has failed. Returns whether borrowed derivatives or another start mend that. */
static bool recover_direction(Step *s) {
  if (!s->solver->enforces_limits) return false;
  while (!(borrow_derivatives(s) && solve_program(s))) {
    if (s->round > 0 || !has_work(s->slot) || !start_from_probe(s, INFINITY)) return false;
    if (find_direction(s)) break;
  }
  return true;
}

/* Whether the plan breaks a limit, is the first or an unfinished one, or (where plans are kept)
 * costs more than the last one led to expect. */
INLINE bool is_suspect(const Step *s) {
  if (!s->slot->planned || s->slot->resumes || s->solver->settles ||
      (s->solver->enforces_limits && s->merit.weighted_excess > 0))
    return true;
  const double allowed = s->slot->expected_cost + SETBACK * s->scales.horizon_cost_range;
  return s->solver->keep_plan != KEEP_PLAN_NEVER && s->merit.cost > allowed;
}

/* Whether the last linearization changed the plan, or the barrier that the next would have. */
static bool makes_progress(const Step *s) {
  const Merit now = s->merit, before = s->earlier_merit;
  const double range = s->scales.horizon_cost_range;
  return fabs(now.weighted_excess - before.weighted_excess) > PROGRESS * before.weighted_excess ||
         fabs(now.cost - before.cost) > SETTLED * range ||
         steps_to(s, s->N) * fmax(now.spread, LEAST_SPREAD * s->scales.cost) < range / 4;
}

/* Take spare linearizations for as long as they help. One that fails spoils nothing. */
static void iterate_further(Step *s, bool thorough) {
  const double most = s->slot->iterations + MOST_ITERATIONS;
  while (s->round < s->solver->most_linearizations && s->slot->iterations < most) {
    if (!has_work(s->slot)) return;
    if (!find_direction(s) && !recover_direction(s)) {
      memset(s->next.feedback, 0, sizeof(Feedback) * s->N);
      return;
    }
    line_search((Step *[]){s}, 1);
    end_phase(s->watch, PHASE_LINE_SEARCH);
    /* The first spare program is not solved in full, so its failure proves nothing. */
    const bool first = s->round++ == s->solver->linearizations;
    const bool unsolved = first && (s->merit.weighted_excess > 0 || s->slot->step_size == 0);
    if (!(thorough || is_suspect(s)) || !(unsolved || makes_progress(s))) return;
  }
}

/* Try the previous plan, as the policy may not know how to finish what that began. Then iterate
 * on a plan that is still suspect. */
static void recover_plan(Step *s) {
  const bool suspect = is_suspect(s);
  const bool kept =
      (suspect || s->solver->keep_plan == KEEP_PLAN_ALWAYS) && consider_previous_plan(s);
  if (!suspect || (kept && s->from_rollout && !is_suspect(s))) return;
  iterate_further(s, false);
  if (s->round > s->solver->linearizations && s->merit.weighted_excess > 0)
    consider_previous_plan(s);
}
