/* The ways in which an episode can end, which are the last NE rows. One that is to be avoided is a
 * limit. One that is to be sought cuts the trajectory short. model/endings.py tells them apart. */
#pragma once

#include "solver.h"

#if !NE
#define model_verdict(before, last, ended, r, p, sought) (void)(before), (void)(ended)
#endif

/* Judge the endings that hold at stage k, where they first do, and remember which to avoid. */
static Arrival judge_endings(const Step *s, Stage *w, int k, const double *margins) {
  const double *before = k > 1 ? w[k - 2] : s->slot->planned ? s->last.plan[0] : w[0];
  double sought[NE + 1] = {0};
  Stage ended;
  for (int i = 0; i < NW; i++) ended[i] = i < NX ? w[k][i] : s->solver->controls[i - NX].rest;
  model_verdict(before, w[k - 1], ended, reference_at(s, k - 1), s->parameters, sought);
  Arrival arrival = {k, 0};
  for (int j = 0; j < NE; j++) {
    if (!(margins[j] > 0)) continue;
    if (s->slot->clock < s->slot->conceded_until) sought[j] = true;
    s->slot->avoided[j] = !sought[j];
    arrival = (Arrival){sought[j] ? arrival.stage : 0, NG - NE + j};
  }
  return arrival;
}

/* Whether a row lies after the arrival, at each stage. The last state still has its limits. */
INLINE mask is_over(const Row *row, Arrival arrival, lanes stages) {
  return stages >= (arrival.stage ? arrival.stage + (double)(row->first > 0) : INFINITY);
}

/* A block's rows as a trajectory is judged by them. Any other ending than the arrival breaks a
 * limit, by more than any tolerance. */
static void judge_rows(const Step *s, Arrival arrival, int b, lanes *g) {
  for (int i = 0; i < NG; i++) {
    if (i >= NG - NE)
      g[i] = arrival.stage
                 ? splat(0)
                 : g[i] + where(g[i] > 0, splat(ENDED / s->scales.inverse_size[i]), splat(0));
    g[i] = where(is_over(&s->solver->rows[i], arrival, stages_of(b)), splat(0), g[i]);
  }
}

/* What follows the arrival counts for nothing, but its derivatives must be finite. */
static void stand_after_arrival(const Step *s) {
  const int last = s->merit.arrival.stage;
  for (int k = last + 1; last && k <= s->N; k++)
    memcpy(s->next.plan[k], s->next.plan[last], sizeof(Stage));
}

/* Keep the arrival where it is, and pay for going further: that is to arrive sooner. */
static void linearize_arrival(const Step *s, Arrival arrival) {
  const int i = arrival.row, k = arrival.stage, l = k % LANES;
  Block *block = &s->blocks[k / LANES];
  const double advance = block->g[i][l] - s->blocks[(k - 1) / LANES].g[i][(k - 1) % LANES];
  const double toll = larger(s->solver->cost_weight * s->merit.level - s->merit.spread, 0);
  const double price = advance > 0 ? toll * (steps_to(s, k) - steps_to(s, k - 1)) / advance : 0;
  for (int b = k / LANES; b < s->block_count; b++) {
    const mask after = stages_of(b) >= (double)k;
    Block *later = &s->blocks[b];
    for (int j = 0; j < NW; j++) later->h[j] = where(after, splat(0), later->h[j]);
    for (int j = 0; j < H_NONZEROS; j++) later->H[j] = where(after, splat(0), later->H[j]);
    for (int j = NX; j < NW; j++) later->H[H_INDEX[j][j]] += where(after, splat(1), splat(0));
  }
  block->g[i][l] = -block->g[i][l];
  for (int j = 0; j < NX; j++)
    if (G_INDEX[i][j] >= 0) block->h[j][l] = price * (block->G[G_INDEX[i][j]][l] *= -1);
}

/* Lift the rows that do not count, and keep a little clear of the endings that do. */
static void linearize_endings(const Step *s) {
  const Arrival arrival = s->merit.arrival;
  if (arrival.stage) linearize_arrival(s, arrival);
  for (int b = 0; b < s->block_count; b++)
    for (int i = 0; i < NG; i++) {
      lanes *g = &s->blocks[b].g[i];
      mask lifted = is_over(&s->solver->rows[i], arrival, stages_of(b));
      if (i >= NG - NE) {
        *g += ENDING_CLEARANCE / s->scales.inverse_size[i];
        if (arrival.stage && i == arrival.row)
          lifted = stages_of(b) != (double)arrival.stage;
        else if (!s->slot->avoided[i - (NG - NE)])
          lifted = ~(mask){0};
      }
      *g = where(lifted, splat(-INFINITY), *g);
    }
}
