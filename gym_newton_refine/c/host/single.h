/* The calls for one environment, which the host and an export share.
 *
 * This is compiled once for the plain model, and once for the corrected one. The plain one is
 * called first, and may leave the work to the other. */
#pragma once

#include "feedback.h"

static void step_first_slot(const Controller *controller, Stopwatch *watch) {
  Step s;
  open_step(&s, &controller->solver, controller->slots, 0, 0, 0);
  s.watch = start_stopwatch(watch);
  whole_step(&s, 1);
}

static Dispatch dispatch_step(const Controller *controller, Stopwatch *watch) {
  take_measurement(controller, controller->slots, 0);
  if (needs_other_model(controller->slots)) return DISPATCH_CORRECTED;
  step_first_slot(controller, watch);
  return DISPATCH_DONE;
}

/* The caller has copied the slot to the draft. */
static Dispatch dispatch_prepare(const Controller *controller, Stopwatch *watch) {
  if (needs_other_model(controller->draft)) return DISPATCH_CORRECTED;
  Step *s = controller->prepared;
  open_step(s, &controller->solver, controller->draft, 0, 0, 0);
  s->watch = start_stopwatch(watch);
  prepare(s);
  s->watch = NULL;
  return DISPATCH_DONE;
}

static Dispatch dispatch_feedback(const Controller *controller, Stopwatch *watch) {
  take_measurement(controller, controller->slots, 0);
  if (needs_other_model(controller->slots)) return DISPATCH_CORRECTED;
  if (!finish_prepared(controller->prepared, controller->draft, controller->slots))
    step_first_slot(controller, watch);
  return DISPATCH_DONE;
}
