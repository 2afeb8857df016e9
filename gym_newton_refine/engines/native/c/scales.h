/* Scales that come from the trajectory, so that neither units nor idle bounds change the step. */
#pragma once

#include "solver.h"

/* What a linearization saw of one row, over all its stages. */
typedef struct {
  lanes slack, excess, limit; /* the largest, the largest and the smallest */
} Extent;

/* The larger of the two, but a single glitch must not set an episode's scale. */
INLINE double grown(double remembered, double seen) {
  if (!(seen > remembered && seen < ABSENT)) return remembered;
  return remembered > 0 && seen > GROWTH * remembered ? GROWTH * remembered : seen;
}

/* Tune the rows for their sizes. Until a size is known, the row's fixed scale stands in. */
static void tune_rows(Step *s) {
  const Solver *solver = s->solver;
  Scales *scales = &s->scales;
  const double give = 1 / (STIFFNESS * scales->cost);
  for (int i = 0; i < NG; i++) {
    const Row *row = &solver->rows[i];
    const double size = s->slot->row_size[i] > 0 ? s->slot->row_size[i] : row->scale;
    const double softness = row->bounds_control ? 0 : size * size * give / row->priority;
    scales->inverse_size[i] = 1 / size;
    scales->row[i] = solver->insists ? size : row->scale;
    scales->softness[i] = solver->insists ? softness : row->softness;
  }
}

/* Tune the barrier and the rows for a plan whose stage costs have this spread and level. */
static void tune(Step *s, double spread, double level) {
  const Solver *solver = s->solver;
  Scales *scales = &s->scales;
  double cost = fmax(s->slot->cost_scale, fmax(spread, fabs(level)));
  if (!(cost > 1 / HUGE_COST && cost < HUGE_COST)) cost = solver->cost_scale;
  spread = clip(spread, QUIET * cost, cost);
  scales->swing = s->N * spread;
  scales->cost = solver->insists ? cost : solver->cost_scale;
  scales->barrier = solver->barrier;
  scales->converged_barrier = solver->converged_barrier;
  if (solver->insists && !solver->stated_barrier) {
    scales->barrier = BARRIER_SHARE * spread;
    scales->converged_barrier = CONVERGED_SHARE * scales->barrier;
  }
  tune_rows(s);
}

/* A row's size is its limit, or the most slack that it has had if that is less. Failing both, it
 * is the excess. Returns whether any size changed. */
static bool resize_rows(Step *s, const Extent *extents) {
  Slot *slot = s->slot;
  bool changed = false;
  for (int i = 0; i < NG; i++) {
    const double old = slot->row_size[i];
    const double slack = larger(slot->row_slack[i], largest(extents[i].slack));
    double size = smaller(slack, smallest(extents[i].limit));
    if (!(size > 0)) size = largest(extents[i].excess);
    if (size > 1 / ABSENT && size < ABSENT && (size > RESCALE * old || size < old / RESCALE)) {
      slot->row_size[i] = size;
      changed = true;
    }
  }
  if (changed) tune_rows(s);
  return changed;
}

/* The excess, in sizes, that a plan may have at these stages. */
INLINE lanes tolerance_at(const Step *s, lanes stages) {
  return FIRST_TOLERANCE + (LAST_TOLERANCE - FIRST_TOLERANCE) / s->N * stages;
}
