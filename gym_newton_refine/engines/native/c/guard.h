/* Notice a model that no estimate can mend, and notice when it fits again. */
#pragma once

#include "slips.h"

/* Whatever the cause: a state whose large errors follow its own predicted changes, by more than a
 * gain may mend and far better than any disturbance would. */
static Slip wrong_scale(const Inquiry *inquiry, int i) {
  const Window *window = inquiry->window;
  const int n = window->n;
  const Slip none = {.kind = SLIP_NONE};
  if (n < LEAST_FITTED || !is_harmful(inquiry, i) || colour(window, i) < COLOUR / 2) return none;
  Series errors, predictions;
  for (int t = 0; t < n; t++) predictions[t] = predicted(window, i, t);
  const double size =
      larger(dot(window->change[i], window->change[i], n), dot(predictions, predictions, n));
  subtract_mean(window->error[i], n, errors);
  subtract_mean(predictions, n, predictions);
  const double floor = floor_of(window, i, n), drift = left_by_drift(window, i);
  const double along = dot(errors, predictions, n),
               factor = 1 + along / (dot(predictions, predictions, n) + floor);
  if (drift < square(SIZEABLE) * size || (factor > LEAST_GAIN && factor < MOST_GAIN)) return none;
  const double left = larger(dot(errors, errors, n) - (factor - 1) * along, 0);
  return (Slip){SLIP_STATE_SCALE, i, i, factor,
                URGENCY * (n - 2) * log((drift + floor) / (left + floor))};
}

/* The best case against the model that the window makes. One that has served for a while gets the
 * benefit of the doubt that a disturbance drifts. */
static Slip accuse(const Solver *solver, const Window *window) {
  Inquiry inquiry;
  open_inquiry(solver, window, window->age[window->n - 1] < window->clock, &inquiry);
  Slip best = likeliest_slip(&inquiry);
  for (int i = 0; i < PLANT_NX && best.evidence <= MISMATCH; i++) {
    const Slip slip = wrong_scale(&inquiry, i);
    if (slip.evidence > best.evidence) best = slip;
  }
  return best;
}

/* The last resort: a state whose errors are mostly larger than its changes, keep their sign as no
 * noise does, and vary by more than the controls could undo. */
static Slip unexplained(const Solver *solver, const Window *window) {
  const int n = window->n;
  for (int i = 0; i < PLANT_NX; i++) {
    const double *error = window->error[i], weight = solver->state_costs[i].to_go;
    int useless = 0;
    for (int t = 0; t + 1 < n; t++)
      useless += fabs(error[t]) > fabs(window->change[i][t]) && error[t] * error[t + 1] > 0;
    if (useless < USELESS_STEPS || useless < USELESS_SHARE * n) continue;
    if (weight * left_by_step(window, i) > n * solver->cost_scale)
      return (Slip){.kind = SLIP_UNEXPLAINED, .first = i, .second = i};
  }
  return (Slip){.kind = SLIP_NONE};
}

/* Whether the window clearly favours the model over the slip that it stands accused of, with no
 * state against, and makes no other case. */
static bool fits_again(const Solver *solver, const Window *window, const Slip *slip) {
  Inquiry inquiry;
  open_inquiry(solver, window, false, &inquiry);
  for (int i = 0; i < PLANT_NX; i++)
    if (concerns(slip, i) && testimony(&inquiry, slip, i) > 0) return false;
  return weigh_slip(&inquiry, slip) < -ACQUITTAL &&
         likeliest_slip(&inquiry).evidence < MISMATCH / 2;
}

/* A disturbance that no control could hold off is the model's fault, if the plant does not even
 * move by it. */
static Slip impossible_load(const Slot *slot) {
  for (int i = 0; i < PLANT_NX; i++) {
    const double load = slot->estimate.disturbance[i];
    if (square(load) > PHANTOM * slot->history.motion[i])
      return (Slip){.kind = SLIP_LOAD, .first = i, .second = i, .factor = load};
  }
  return (Slip){.kind = SLIP_NONE};
}
