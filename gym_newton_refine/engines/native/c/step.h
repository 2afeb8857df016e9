/* The step: roll out, linearize, take the Newton step, search the line. */
#pragma once

#include "line_search.h"
#include "newton.h"

/* Take the rollout as the plan to beat. */
static void begin(Step *s) {
  s->slot->iterations = s->slot->step_size = 0;
  if (!s->proposed) memcpy(s->anchor, s->rollout[0] + NX, sizeof s->anchor);
  memcpy(s->next.plan, s->rollout, sizeof(Stage) * (s->N + 1));
  load_references(s);
  s->merit = s->first_merit = merit(s, s->rollout);
  s->searching = isfinite(s->merit.value);
  s->status = s->searching ? STATUS_NO_IMPROVEMENT : STATUS_ROLLOUT_DIVERGED;
  /* A rollout that tumbles is no place to linearize. */
  if (s->searching) consider_previous_plan(s, HOPELESS * s->N * s->solver->cost_scale);
}

/* Linearize along the plan, and take the Newton step. Returns whether there is one to search. */
static bool find_direction(Step *s, bool first) {
  if (s->slot->duals != DUALS_USABLE)
    forget_duals(s);
  else if (first)
    shift_duals(s);
  linearize(s);
  end_phase(s->watch, PHASE_LINEARIZATION);
  const bool solved = newton_step(s);
  end_phase(s->watch, PHASE_NEWTON);
  if (!solved) {
    s->status = STATUS_SOLVER_FAILED;
    s->searching = false;
  }
  return solved;
}

/* The policy may not know how to finish what the previous plan began. */
static void conclude(Step *s) {
  const bool always = s->solver->keep_plan == KEEP_PLAN_ALWAYS;
  consider_previous_plan(s, always ? -INFINITY : SETBACK * fabs(s->slot->merit));
  s->slot->gain = s->first_merit.value - s->merit.value;
}

/* The whole step, for up to LANES environments whose states are known. */
static void refine(Step *const *steps, int count) {
  const Solver *solver = steps[0]->solver;
  Stopwatch *watch = steps[0]->watch;
  if (solver->network && count > 1)
    rollout_together(steps, count);
  else
    for (int l = 0; l < count; l++) rollout(steps[l]);
  for (int l = 0; l < count; l++) begin(steps[l]);
  end_phase(watch, PHASE_ROLLOUT);

  for (int round = 0; round < solver->linearizations; round++) {
    Step *directed[LANES];
    int found = 0;
    for (int l = 0; l < count; l++)
      if (steps[l]->searching && find_direction(steps[l], round == 0)) directed[found++] = steps[l];
    if (!found) break;
    line_search(directed, found);
    end_phase(watch, PHASE_LINE_SEARCH);
  }

  for (int l = 0; l < count; l++)
    if (has_plan(steps[l]->status)) conclude(steps[l]);
  end_phase(watch, PHASE_LINE_SEARCH);
}
