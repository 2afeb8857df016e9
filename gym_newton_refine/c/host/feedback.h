/* The step in two parts: `prepare` before the measurement, and `feedback` after it. */
#pragma once

#include "life_cycle.h"

/* Step a draft from the state that the last control should lead to, short of committing it.
 */
static void prepare(Step *s) {
  Slot *draft = s->slot;
  const double *reference = reference_row(s->solver, draft, 0);
  remember_command(s->solver, draft);
  load_parameters(s);
  predict_over_delay(s, 1, 1, s->start);
  memcpy(draft->state, s->start, sizeof draft->state);
  model_observation(s->start, reference, s->parameters, draft->observation);
  if (!draft->state_given) { /* as it would be measured, which differs where an angle wraps */
    read_state(s->solver, draft, draft->observation, draft->state);
    memcpy(s->start, draft->state, sizeof draft->state);
    model_observation(s->start, reference, s->parameters, draft->observation);
  }
  if (s->solver->memory) {
    copy_memory(s->solver->memory, s->seen, s->memory);
    advance_memory(s->solver->memory, s->memory, draft->action, draft->observation);
    s->seen = s->memory;
  }
  find_start(s);
  refine(&s, 1);
}

/* Whether the measured state is all but the predicted one, for how far the plan takes it. */
static bool barely_misses(const Step *s) {
  Stage *plan = s->next.plan;
  double low[NX], high[NX];
  for (int i = 0; i < NX; i++) low[i] = high[i] = plan[0][i];
  for (int k = 1; k <= s->N; k++)
    for (int i = 0; i < NX; i++) {
      low[i] = plan[k][i] < low[i] ? plan[k][i] : low[i];
      high[i] = plan[k][i] > high[i] ? plan[k][i] : high[i];
    }
  for (int i = 0; i < NX; i++)
    if (fabs(s->start[i] - plan[0][i]) > SMALL_MISS * (high[i] - low[i])) return false;
  return true;
}

/* Whether the trial's first stages stay within each row's slack of the plan's. Beyond that they
 * would reach a limit or leave one, which a gain cannot know of. */
static bool keeps_active_limits(const Step *s) {
  lanes planned[NG + 1], found[NG + 1];
  mask changed = {0};
  const lanes stages = stages_of(0);
  evaluate_block(s, 0, s->next.plan, planned);
  evaluate_block(s, 0, s->trial, found);
  for (int i = 0; i < NG; i++) {
    const Row *row = &s->solver->rows[i];
    const double tolerance = row->bounds_control ? 0 : FIRST_TOLERANCE / s->scales.inverse_size[i];
    const lanes allowed = s->next.slack[dual_at(s, i, 0)] + tolerance;
    const lanes change = found[i] - planned[i];
    const mask watched = applies(row, stages) & (stages < (double)WATCHED_STAGES);
    changed |= watched & ((change > allowed) | (change < -allowed));
  }
  return !any(changed);
}

/* Whether the trial costs about what the cost-to-go predicts for the miss, and keeps the limits. */
static bool turns_out_as_predicted(const Step *s) {
  double miss[NX], linear = 0, quadratic = 0;
  model_difference(s->start, s->next.plan[0], miss);
  for (int i = 0; i < NX; i++) {
    const double *row = s->first->P[i].entries;
    linear += row[NX] * miss[i];
    for (int j = 0; j < NX; j++) quadratic += miss[i] * row[j] * miss[j] / 2;
  }
  const Merit prepared = s->merit, found = merit(s, s->trial);
  const double tolerance = PREDICTION_TOLERANCE * (fabs(linear) + fabs(quadratic)) +
                           COST_TOLERANCE * s->scales.horizon_cost_range;
  return found.weighted_excess <= prepared.weighted_excess + FIRST_TOLERANCE &&
         fabs(found.cost - prepared.cost - linear - quadratic) <= tolerance;
}

/* Correct the prepared plan for the measured state, into the trial. Returns whether it will do. */
static bool correct_linearly(Step *s) {
  const bool slight = barely_misses(s);
  follow_plan(s, &s->next, 0, slight && WATCHED_STAGES < s->N ? WATCHED_STAGES : s->N, s->trial);
  return all_finite(s->trial[0], NW) && keeps_active_limits(s) &&
         (slight || turns_out_as_predicted(s));
}

/* Whether a step was prepared for what is now known of the plant, give or take a disturbance. */
static bool was_prepared_for(const Slot *draft, const Slot *slot) {
  const Estimate *then = &draft->estimate, *now = &slot->estimate;
  bool same = slot->measured && now->trust > PREPARED_TRUST && then->trust > PREPARED_TRUST &&
              then->corrected == now->corrected && then->delay == now->delay &&
              then->lag == now->lag &&
              !memcmp(then->actuator_gain, now->actuator_gain, sizeof now->actuator_gain) &&
              !memcmp(then->pace, now->pace, sizeof now->pace);
  for (int i = 0; i < TASK_NP; i++) same &= draft->parameters[i] == slot->parameters[i];
  return same;
}

/* Commit a prepared step to `slot`, with its first control corrected for the measurement there.
 * Returns false, and commits nothing, if that calls for a whole step. */
static bool finish_prepared(Step *prepared, Slot *draft, Slot *slot) {
  if (!was_prepared_for(draft, slot)) return false;
  if (!has_plan(prepared->status) || draft->duals == DUALS_NONE) return false;
  memcpy(draft->state, slot->state, sizeof slot->state);
  draft->state_given = slot->state_given;
  draft->model_error = slot->model_error;
  draft->estimate = slot->estimate;
  find_start(prepared);
  if (is_bypassed(prepared) || !correct_linearly(prepared)) return false;

  for (int j = 0; j < NU; j++)
    draft->correction[j] += prepared->trial[0][NX + j] - prepared->next.plan[0][NX + j];
  memcpy(prepared->next.plan[0], prepared->trial[0], sizeof(Stage));
  commit(prepared);
  *slot = *draft;
  return true;
}
