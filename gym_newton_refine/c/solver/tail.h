/* How many steps each stage of the tail spans in this episode. model/tail.py sets the range. */
#pragma once

#include "rollout.h"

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
  while (slot->span > 1 && is_unstable(s)) set_span(s, slot->longest_span = slot->span / 2);
}
