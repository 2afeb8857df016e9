/* The middle of the paper's step: linearize along the plan, and find the Newton direction. */
#pragma once

#include "line_search.h"
#include "newton.h"

static void return_to_rollout(Step *s) {
  memcpy(s->next.plan, s->rollout, sizeof(Stage) * (s->N + 1));
  s->merit = s->first_merit;
  s->status = STATUS_NO_IMPROVEMENT;
  s->slot->step_size = 0;
}

/* Judge the rollout and the plan again, after the size of a row has changed. */
static void reassess(Step *s) {
  s->first_merit = merit(s, s->rollout);
  s->merit = s->status == STATUS_NO_IMPROVEMENT ? s->first_merit : merit(s, s->next.plan);
}

/* Take the Newton step on the last linearization. Returns whether that gave a direction. */
static bool solve_program(Step *s) {
  const bool solved = newton_step(s);
  if (!solved) s->slot->duals = DUALS_NONE;
  if (solved && s->round < s->solver->linearizations) *s->terminal = *s->boundary;
  end_phase(s->watch, PHASE_NEWTON);
  return solved;
}

static bool find_direction(Step *s) {
  if (s->round > 0 || s->slot->duals == DUALS_NONE) {
    /* While the plan is still far from the best, its own costs understate what is at stake. */
    const double at_stake = s->round ? (s->earlier_merit.cost - s->merit.cost) / steps_to(s, s->N)
                                     : s->solver->cost_weight * s->merit.level;
    tune(s, fmax(s->merit.spread, fabs(at_stake)), s->merit.level);
  }
  tune_barrier(s);
  /* Large multipliers may come of a glitch, but within a step they belong to the problem. */
  if (s->round > 0 && s->slot->duals == DUALS_TOO_LARGE && s->solver->enforces_limits)
    s->slot->duals = DUALS_USABLE;
  if (s->slot->duals != DUALS_USABLE)
    forget_duals(s);
  else if (s->round == 0)
    shift_duals(s);
  if (linearize(s)) reassess(s);
  s->earlier_merit = s->merit;
  end_phase(s->watch, PHASE_LINEARIZATION);
  return solve_program(s);
}
