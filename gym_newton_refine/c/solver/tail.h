/* What lies beyond the horizon: how many steps each stage of the tail spans in this episode, and
 * whether the policy knows of a bonus further on. model/tail.py sets the range of the spans. */
#pragma once

#include "iteration.h"

/* Whether a state swings to and fro over the long stages, far faster than it moves before them. */
static bool is_unstable(const Step *s) {
  const int first = s->solver->first_long;
  for (int i = 0; i < NX; i++) {
    double usual = 0, last = 0;
    int swings = 0;
    for (int k = 0; k < s->N; k++) {
      const double change = s->rollout[k + 1][i] - s->rollout[k][i];
      if (k < first) usual = larger(usual, fabs(change));
      if (k >= first && !isfinite(change)) return isfinite(s->rollout[first][i]);
      swings += change * last < 0 && fabs(change) > 2 * s->slot->span * usual;
      last = change;
    }
    if (swings > MOST_SWINGS) return true;
  }
  return false;
}

/* Whether the plan's cost is on its way down, and one limit holds it back for most of its time. */
static bool is_slowed(const Step *s) {
  bool held = false;
  for (int i = 0; i < NG - NE && s->merit.trend < -s->merit.spread; i++) {
    const Row *row = &s->solver->rows[i];
    const double size = row->bounds_control ? row->scale : s->scales.row[i];
    lanes steps = {0};
    for (int b = 0; b < s->block_count; b++) {
      const mask near = s->next.slack[dual_at(s, i, b)] < HOLDING * size;
      steps += where(near & (stages_of(b) < (double)s->N) & applies(row, stages_of(b)),
                     spans_of(s, b), splat(0));
    }
    held |= 2 * sum(steps) > steps_to(s, s->N);
  }
  return held;
}

/* The last plan has other stages, so it is of no more use. */
static void set_span(Step *s, double span) {
  s->slot->span = span;
  s->slot->planned = s->slot->is_slowed = false;
  s->slot->duals = DUALS_NONE;
  load_parameters(s);
  rollout(s);
}

/* Lengthen the tail to see where a limit lets go, but only as far as the policy stays stable. */
static void fit_tail(Step *s) {
  Slot *slot = s->slot;
  if (slot->is_slowed) set_span(s, 2 * slot->span);
  for (int n = 0; n < most_repeats(slot, INFINITY) && slot->span > 1 && is_unstable(s); n++)
    set_span(s, slot->longest_span = slot->span / 2);
}

/* The cost of a trajectory and of the policy's steps after it, up to any ending. `has_bonus` says
 * whether the step that ends the episode pays, and pays more than those before it. */
static double cost_to_the_end(const Step *s, Stage *w, bool *has_bonus) {
  const WrapperMemory *memory = s->solver->memory;
  Slot slot = *s->slot;
  Step later = *s;
  later.slot = &slot, later.critic = NULL, slot.conceded_until = INFINITY;
  if (memory) copy_memory(memory, s->seen, s->memory);
  for (int k = 1; memory && k <= s->N; k++) show(s, w[k - 1] + NX, w[k], k);
  Merit part = merit(&later, w);
  double total = part.cost, scratch[NY], action[NU];
  for (int count = 0; count < most_repeats(&slot, FORESIGHT) && !part.arrival.stage; count++) {
    slot.reference_start -= s->N;
    memcpy(s->trial[0], w[s->N], sizeof(Stage));
    w = s->trial;
    for (int k = 0; k < s->N; k++) {
      if (!memory) model_observation(w[k], reference_at(&later, k), s->parameters, scratch);
      ask_policy(s, k + 1, memory ? policy_input(memory, s->memory) : scratch, action);
      model_control(action, w[k] + NX);
      advance(&later, w, k);
      if (memory) show(&later, w[k] + NX, w[k + 1], k + 1);
    }
    total += (part = merit(&later, w)).cost;
  }
  const double last = part.cost - part.level * (part.arrival.stage - 1);
  *has_bonus = part.arrival.stage && last < smaller(part.level, 0);
  return total;
}

/* A plan does not see a bonus beyond its tail. Where it would forfeit one that the policy is on its
 * way to, leave the next steps to the policy. */
static void look_beyond_tail(Step *s) {
  Slot *slot = s->slot;
  bool has_bonus = false, ignored;
  slot->foresight_due = slot->clock + FORESIGHT_WAIT;
  const bool goes_on = !s->first_merit.arrival.stage && !(s->first_merit.weighted_excess > 0);
  const double own = goes_on ? cost_to_the_end(s, s->rollout, &has_bonus) : 0;
  slot->defers = has_bonus && !(cost_to_the_end(s, s->next.plan, &ignored) <= own);
  if (slot->defers) return_to_rollout(s);
}

INLINE bool is_deferring(const Step *s) {
  const bool is_lawful = s->first_merit.weighted_excess == 0 && !isnan(s->first_merit.cost);
  return NE && s->slot->defers && s->slot->clock < s->slot->foresight_due && is_lawful;
}
