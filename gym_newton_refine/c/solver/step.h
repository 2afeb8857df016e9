/* The step: roll out, linearize, take the Newton step, search the line; and then recover. */
#pragma once

#include "first_control.h"
#include "restarts.h"
#include "tail.h"

/* Make the rollout the plan. Returns whether there is anything to linearize along. */
static bool begin(Step *s) {
  Slot *slot = s->slot;
  const double last_step_size = slot->step_size;
  slot->iterations = 0;
  begin_work(slot);
  if (STRETCHED) fit_tail(s);
  if (!s->proposed) memcpy(s->anchor, s->rollout[0] + NX, sizeof s->anchor);
  if (s->solver->cost_weight < 1) measure_reach(s);
  tune(s, slot->planned ? slot->cost_spread : 0, slot->planned ? slot->cost_level : 0);
  s->first_merit = merit(s, s->rollout);
  return_to_rollout(s);
  if (!is_deferring(s)) return recover_start(s, last_step_size);
  memset(s->next.feedback, 0, sizeof(Feedback) * s->N);
  slot->duals = DUALS_NONE;
  s->round = 0;
  return false;
}

/* After a line search: whether the settings ask for another linearization, and it may help. */
static bool goes_on(Step *s) {
  const double before = l1_merit(s, s->earlier_merit);
  return ++s->round < s->solver->linearizations &&
         fabs(l1_merit(s, s->merit) - before) > STALLED * fabs(before) && has_work(s->slot);
}

/* Apply the best trajectory that is known, and say if it breaks a limit. */
static void conclude(Step *s) {
  const bool enforces = s->solver->enforces_limits; /* or it only answers for what it applies */
  if (s->round == s->solver->linearizations) {
    recover_plan(s);
    if (RESTARTS) restart_if_stuck(s);
    if (NE && s->solver->concedes) concede_ending(s);
    const bool is_due = s->solver->foresees && s->slot->clock >= s->slot->foresight_due;
    if (NE && is_due && has_policy(s->solver)) look_beyond_tail(s);
  }
  if (enforces && s->status == STATUS_REFINED && beats_plan(s, s->first_merit))
    return_to_rollout(s);
  keep_near_proposal(s);
  shrink_correction(s);
  if (s->merit.weighted_excess > 0 && breaks_limit(s, s->next.plan, enforces))
    s->status = STATUS_LIMIT_BROKEN;
  if (STRETCHED) s->slot->is_slowed = s->slot->span < s->slot->longest_span && is_slowed(s);
  const double decrease = l1_merit(s, s->first_merit) - l1_merit(s, s->merit);
  s->slot->predicted_decrease = isfinite(decrease) ? decrease : 0;
  explore(s);
}

/* The whole step, for up to LANES environments whose starts are known. */
static void refine(Step *const *steps, int count) {
  Stopwatch *watch = steps[0]->watch;
  for (int l = 0; l < count; l++)
    if (has_baseline(steps[l])) ask_for_baseline(steps[l]);
  if (MEMBERS > 1 && steps[0]->solver->network && count > 1)
    rollout_together(steps, count);
  else
    for (int l = 0; l < count; l++) rollout(steps[l]);
  bool searching[LANES];
  for (int l = 0; l < count; l++) searching[l] = begin(steps[l]);
  end_phase(watch, PHASE_ROLLOUT);

  for (;;) {
    Step *directed[LANES];
    int found = 0;
    for (int l = 0; l < count; l++) {
      if (!searching[l]) continue;
      searching[l] = find_direction(steps[l]) || recover_direction(steps[l]);
      if (searching[l])
        directed[found++] = steps[l];
      else
        steps[l]->status = STATUS_SOLVER_FAILED;
    }
    if (!found) break;
    line_search(directed, found);
    for (int l = 0; l < count; l++) searching[l] = searching[l] && goes_on(steps[l]);
    end_phase(watch, PHASE_LINE_SEARCH);
  }

  for (int l = 0; l < count; l++)
    if (has_plan(steps[l]->status)) conclude(steps[l]);
  end_phase(watch, PHASE_LINE_SEARCH);
}
