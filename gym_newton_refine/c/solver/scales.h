/* Scales that come from the trajectory, so that neither units nor idle bounds change the step. */
#pragma once

#include "solver.h"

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
    scales->row[i] = solver->enforces_limits ? size : row->scale;
    scales->softness[i] = solver->enforces_limits ? softness : row->softness;
  }
}

/* The fixed cost scale is that of a move across a control's bounds, which may be a stand-in. So
 * take only the share of it that the controls' real range makes up. */
static void measure_reach(Step *s) {
  double used = 0;
  for (int i = 0; i < NU; i++) {
    const Control *control = &s->solver->controls[i];
    double *reach = &s->slot->control_reach[i];
    *reach = fmax(*reach, fabs(s->anchor[i] - control->rest));
    for (int k = 0; k < s->N; k++)
      *reach = fmax(*reach, fabs(s->rollout[k][NX + i] - control->rest));
    const double move = smaller(control->scale, REACH_MARGIN * *reach);
    used += control->curvature * move * move / NU;
  }
  s->scales.fixed_share = smaller(used / s->solver->cost_scale, 1);
}

/* Set the cost scale and tune the rows, for stage costs of this spread and level. */
static void tune(Step *s, double spread, double level) {
  const Solver *solver = s->solver;
  Scales *scales = &s->scales;
  /* The proximity term's share of the level is what a move of one scale costs. */
  level = solver->cost_weight * fabs(level) +
          (1 - solver->cost_weight) * scales->fixed_share * solver->cost_scale;
  double cost = fmax(s->slot->cost_scale, fmax(spread, level));
  if (!(cost > 1 / HUGE_COST && cost < HUGE_COST)) cost = solver->cost_scale;
  spread = clip(spread, LEAST_SPREAD * cost, cost);
  scales->horizon_cost_range = steps_to(s, s->N) * spread;
  scales->cost = solver->enforces_limits ? cost : solver->cost_scale;
  tune_rows(s);
}

/* Set the barrier for a linearization. A step from the policy's rollout is long, and needs a wide
 * one. Steps along earlier plans are short, so theirs eases and lets the plan near its limits. */
static void tune_barrier(Step *s) {
  const Solver *solver = s->solver;
  Slot *slot = s->slot;
  const bool is_far = slot->duals == DUALS_NONE || (s->round == 0 && s->from_rollout);
  slot->short_steps = is_far ? 0 : slot->short_steps + 1;
  double eased = 1;
  if (solver->converges)
    eased = fmax(pow(QUICK_EASING, slot->short_steps), MOST_EASED_QUICKLY);
  else if (slot->short_steps > EASE_AFTER)
    eased = fmax(pow(EASING, slot->short_steps - EASE_AFTER), MOST_EASED);
  s->scales.barrier = solver->barrier;
  s->scales.converged_barrier = solver->converged_barrier;
  if (solver->enforces_limits && !solver->stated_barrier) {
    s->scales.barrier =
        larger(BARRIER_SHARE * eased * s->scales.horizon_cost_range / steps_to(s, s->N),
               s->scales.fixed_share * solver->least_barrier);
    s->scales.barrier = larger(s->scales.barrier, slot->caution);
    s->scales.converged_barrier = CONVERGED_SHARE * s->scales.barrier;
  }
}

/* What the linearization shows of one row. */
typedef struct {
  double first_slack, slack; /* at stage 0, and the largest; neither is below the least size */
  double limit;              /* the smallest */
} Extent;

INLINE Extent extent_of_bound(const Step *s, int i) {
  const Row *row = &s->solver->rows[i];
  lanes lowest = s->blocks[0].g[i];
  for (int b = 1; b < s->block_count; b++) lowest = at_most(lowest, s->blocks[b].g[i]);
  return (Extent){larger(-s->blocks[0].g[i][0], row->least), larger(-smallest(lowest), row->least),
                  row->greatest};
}

INLINE Extent extent_of_constraint(const Step *s, int i) {
  lanes slack = splat(0), limit = splat(INFINITY);
  double first_slack = 0;
  for (int b = 0; b < s->block_count; b++) {
    const Block *block = &s->blocks[b];
    const lanes here =
        where(block->g[i] < -ABSENT, splat(0), at_least(-block->g[i], block->least[i - NB]));
    if (b == 0) first_slack = here[0];
    slack = at_least(slack, here);
    limit = at_most(limit, block->greatest[i - NB]);
  }
  return (Extent){first_slack, largest(slack), smallest(limit)};
}

static double largest_excess(const Step *s, int i) {
  lanes excess = splat(0);
  for (int b = 0; b < s->block_count; b++) excess = at_least(excess, s->blocks[b].g[i]);
  return largest(excess);
}

/* A row's size is its limit, or the most slack that it has had if that is less; with a limit of
 * zero, a share of that slack. Failing those, it is the excess. Returns whether any changed. */
static bool resize_rows(Step *s) {
  Slot *slot = s->slot;
  bool changed = false;
  for (int i = 0; i < NG; i++) {
    const double old = slot->row_size[i], limit = s->solver->rows[i].greatest;
    if (i < NB && slot->row_slack[i] >= limit && RESCALE * old >= limit) continue; /* for good */
    const Extent extent = i < NB ? extent_of_bound(s, i) : extent_of_constraint(s, i);
    if (s->round == 0) slot->row_slack[i] = grown(slot->row_slack[i], extent.first_slack);
    const double slack = larger(slot->row_slack[i], extent.slack);
    double size = extent.limit < ABSENT ? smaller(slack, extent.limit) : SLACK_SHARE * slack;
    if (!(size > 0)) size = largest_excess(s, i);
    if (size > 1 / ABSENT && size < ABSENT && (size > RESCALE * old || RESCALE * size < old)) {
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
