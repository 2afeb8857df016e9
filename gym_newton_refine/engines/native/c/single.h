/* The calls for one environment, which the host and an export share.
 *
 * This is compiled once for the plain model, and once for the corrected one. The plain one is
 * called first. A function that returns true has left its work to the other. */
#pragma once

#include "casadi_dynamics.h"
#include "feedback.h"

static void step_first_slot(const Solver *solver, Stopwatch *watch) {
  Step s;
  open_step(&s, solver, solver->slots, 0, 0, 0);
  s.watch = start_stopwatch(watch);
  whole_step(&s, 1);
}

static bool try_step(const Solver *solver, Stopwatch *watch) {
  if (!is_ours(solver, solver->slots)) return true;
  step_first_slot(solver, watch);
  return false;
}

/* The caller has copied the slot to the draft, up to its samples at least. */
static bool try_prepare(const Solver *solver, Stopwatch *watch) {
  if (solver->draft->estimate.corrected != CORRECTED) return true;
  Step *s = (Step *)solver->prepared;
  open_step(s, solver, solver->draft, 0, 0, 0);
  s->watch = start_stopwatch(watch);
  prepare(s);
  s->watch = NULL;
  return false;
}

static bool try_feedback(const Solver *solver, Stopwatch *watch) {
  if (!is_ours(solver, solver->slots)) return true;
  if (!feedback((Step *)solver->prepared, solver->draft, solver->slots))
    step_first_slot(solver, watch);
  return false;
}
