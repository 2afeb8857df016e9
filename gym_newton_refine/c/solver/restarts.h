/* Searches from other starts, where the first may have ended at a poor local optimum. */
#pragma once

#include "recovery.h"

/* A number in [-1, 1) that only depends on its key, by SplitMix64's finalizer. So an episode
 * repeats, and no stream has to be kept. */
static double random_number(uint64_t key) {
  key *= 0x9e3779b97f4a7c15;
  key = (key ^ key >> 30) * 0xbf58476d1ce4e5b9;
  key = (key ^ key >> 27) * 0x94d049bb133111eb;
  return (double)((key ^ key >> 31) >> 11) * 0x1p-52 - 1;
}

/* Roll out one correction into the trial: a push on each control for some stages, and then another
 * for as long. Every other sample corrects the plan rather than the policy. */
static void sample(const Step *s, int number, const WarmStart *kept) {
  const uint64_t key = ((uint64_t)s->slot->clock * SAMPLES + number) << 8;
  const int stages = 1 + (int)(0.125 * s->N * (1 + random_number(key + 1)));
  const double size = pow(SMALLEST_SAMPLE, pow(random_number(key + 2), 2));
  Step sampled = *s;
  Stage *w = sampled.rollout = s->trial;
  memcpy(w[0], s->rollout[0], sizeof(Stage));
  for (int k = 0; k < s->N; k++) {
    if (number % 2 || !has_policy(s->solver))
      follow(&kept->feedback[k], 0, kept->plan[k], w[k]);
    else
      policy_control(&sampled, k);
    clip_control(s->solver, w[k] + NX);
    for (int i = 0; i < NU && k < 2 * stages; i++)
      w[k][NX + i] +=
          2 * size * s->solver->controls[i].scale * random_number(key + 3 + 2 * i + k / stages);
    advance(s, w, k);
  }
}

static void start_from_samples(Step *s, const WarmStart *kept) {
  for (int number = 0; number < SAMPLES; number++) {
    sample(s, number, kept);
    const Merit found = merit(s, s->trial);
    if (start_merit(s, found) < start_merit(s, s->merit)) accept(s, found, 1);
  }
}

/* A long plan keeps the detours of the rollout that it came from, which a short one would not take.
 * So let the costs of the first stages count alone, and then more of them at each linearization. */
static void start_by_continuation(Step *s) {
  s->status = STATUS_REFINED;
  s->slot->duals = DUALS_NONE;
  s->round = s->solver->linearizations;
  for (int part = FIRST_PARTS; part < PARTS; part++) {
    s->discounted = s->N - s->N * part / PARTS;
    s->earlier_merit = s->merit = merit(s, s->next.plan);
    if (!has_work(s->slot) || !find_direction(s)) break;
    line_search((Step *[]){s}, 1);
  }
  s->discounted = 0;
  s->merit = merit(s, s->next.plan);
}

/* Search from another start. Returns whether the result beats the plan, which otherwise stays. */
static bool restart(Step *s, Restart kind) {
  Slot *slot = s->slot;
  const Step before = *s;
  const double duals = slot->duals, step_size = slot->step_size, short_steps = slot->short_steps;
  const Value first = *s->first;
  Step kept = *s;
  place_last(&kept, s->incumbent);
  memcpy(s->incumbent, s->next.slack, WARM_START_BYTES(s->N));

  s->status = STATUS_NO_IMPROVEMENT, s->merit.cost = NAN;
  if (kind == RESTART_STANDSTILL) start_from_standstill(s);
  if (kind == RESTART_SAMPLES) start_from_samples(s, &kept.last);
  if (kind == RESTART_CONTINUATION) start_by_continuation(s);
  if (s->status == STATUS_REFINED && !isnan(s->merit.cost)) {
    s->round = RELAXED_LINEARIZATIONS - (kind == RESTART_STANDSTILL ? 0 : RESTART_ROUNDS);
    s->earlier_merit = s->merit;
    slot->duals = DUALS_NONE;
    iterate_further(s, true);
  }
  const Merit found = s->merit;
  const Scales scales = s->scales;
  *s = before;
  tune_rows(s);
  s->first_merit = merit(s, s->rollout);
  s->merit = merit(s, kept.last.plan);
  Merit with_margin = found;
  with_margin.cost += (s->solver->converges ? SETTLED : UNSETTLED) * s->scales.horizon_cost_range;
  if (beats_plan(s, with_margin)) {
    s->merit = found, s->scales = scales, s->status = STATUS_REFINED;
    slot->step_size = slot->step_size ? slot->step_size : 1;
    return true;
  }
  memcpy(s->next.slack, s->incumbent, WARM_START_BYTES(s->N));
  *s->first = first;
  slot->duals = duals, slot->step_size = step_size, slot->short_steps = short_steps;
  return false;
}

/* Whether the plan leans on a limit that there may be another way round. */
static bool is_blocked(const Step *s) {
  lanes g[NG + 1];
  mask touches = {0};
  for (int b = 0; b < s->block_count; b++) {
    evaluate_block(s, b, s->next.plan, g);
    for (int i = NB; i < NG; i++)
      if (s->solver->rows[i].concave)
        touches |= applies(&s->solver->rows[i], stages_of(b)) &
                   (g[i] * s->scales.inverse_size[i] > -NEAR_LIMIT);
  }
  return any(touches);
}

/* A plan that breaks a limit tries a stop at once. Other restarts get rarer while they fail. They
 * look for another strategy than the agent's, which a proximity term asks the step not to do. */
static void restart_if_stuck(Step *s) {
  Slot *slot = s->slot;
  const bool breaks = s->merit.weighted_excess > 0;
  const bool stuck = breaks || s->solver->converges || s->status == STATUS_NO_IMPROVEMENT ||
                     (has_policy(s->solver) && !s->from_rollout);
  const bool due = s->solver->cost_weight == 1 && slot->clock >= slot->restart_due &&
                   slot->work >= RESTART_WORK && (stuck || is_blocked(s));
  bool gained = (breaks || due) && slot->work >= 2 && restart(s, RESTART_STANDSTILL);
  if (!due) return;
  for (Restart kind = RESTART_CONTINUATION; kind <= RESTART_SAMPLES; kind++)
    if (slot->iterations < MOST_ITERATIONS && slot->work >= RESTART_WORK)
      gained |= restart(s, kind);
  slot->restart_wait = gained ? 1 : clip(2 * slot->restart_wait, 1, LONGEST_WAIT);
  slot->restart_due = slot->clock + slot->restart_wait;
}

/* Whether a trajectory ends the episode, in any way, for less in all than the plan's arrival. */
static bool ends_for_less(const Step *s, Stage *trajectory) {
  Slot slot = *s->slot;
  Step conceding = *s;
  conceding.slot = &slot, slot.conceded_until = INFINITY;
  Merit ended = merit(&conceding, trajectory);
  ended.cost += UNSETTLED * s->scales.horizon_cost_range;
  return ended.arrival.stage && beats_plan(s, ended);
}

/* Make the best of a bad ending for some steps: where no plan avoids it, or where the plan only
 * does by another ending that costs more in all. */
static void concede_ending(Step *s) {
  const Merit plan = s->merit;
  bool concedes = plan.weighted_excess > 0 && !plan.arrival.stage && plan.arrival.row >= NG - NE;
  if (plan.arrival.stage && s->slot->clock >= s->slot->conceded_until) {
    if (has_previous_plan(s)) follow_previous_plan(s, s->trial);
    concedes = ends_for_less(s, s->rollout) || (has_previous_plan(s) && ends_for_less(s, s->trial));
  }
  if (!concedes) return;
  s->slot->conceded_until = s->slot->clock + LONGEST_WAIT;
  for (int j = 0; j < NE; j++) s->slot->avoided[j] = false;
  reassess(s);
  if (beats_plan(s, s->first_merit)) return_to_rollout(s);
  consider_previous_plan(s);
  s->earlier_merit = s->merit;
  s->slot->duals = DUALS_NONE;
  s->round = s->solver->linearizations;
  iterate_further(s, true);
}
