/* The slips that people make in a model: a sign, an order, the length of a step.
 *
 * Each predicts the errors with nothing left to fit, so a step or two can convict it. */
#pragma once

#include "window.h"

/* How a window's errors fare under the estimate, and under the best rival that is no slip. */
typedef struct {
  const Solver *solver;
  const Window *window;
  Fit held[PLANT_NX];
  double rival[PLANT_NX];
} Inquiry;

/* One rival is that the state coasts, which noise in the prediction would favour. Another may be
 * a disturbance that drifts. */
static void open_inquiry(const Solver *solver, const Window *window, bool may_drift,
                         Inquiry *inquiry) {
  inquiry->solver = solver;
  inquiry->window = window;
  for (int i = 0; i < PLANT_NX; i++) {
    inquiry->held[i] = fit_errors(window, i, window->error[i]);
    inquiry->rival[i] = fit_errors(window, i, window->change[i]).misfit;
    if (may_drift && window->n >= LEAST_FITTED)
      inquiry->rival[i] =
          smaller(inquiry->rival[i], left_by_drift(window, i) + floor_of(window, i, window->n));
  }
}

INLINE double predicted(const Window *window, int i, int t) {
  return window->change[i][t] - window->error[i][t];
}

/* What would have been predicted with the controls' gains at 1. */
INLINE double predicted_plainly(const Window *window, int i, int t) {
  const Sample *sample = window->sample[t];
  return sample->change[i] - sample->response[i] + effect(sample, i, window->delivered[t]);
}

/* What would have been predicted without the slip. */
INLINE double predicted_without(const Inquiry *inquiry, const Slip *slip, int i, int t) {
  const Window *window = inquiry->window;
  const int a = slip->first, b = slip->second;
  const double *B = window->sample[t]->B[i], *u = window->felt[t];
  double prediction = predicted(window, i, t);
  switch ((int)slip->kind) {
    case SLIP_STATE_SCALE:
    case SLIP_UNEXPLAINED:
      return slip->factor * prediction;
    case SLIP_DRIFT_SIGN:
      return 2 * effect(window->sample[t], i, u) - prediction;
    case SLIP_STATE_ORDER:
      return predicted(window, a + b - i, t);
    case SLIP_CONTROL_SIGN:
      for (int j = a; j <= b; j++)
        prediction -= 2 * B[j] * (u[j] - inquiry->solver->controls[j].rest);
      return prediction;
    case SLIP_CONTROL_ORDER:
      return prediction + (B[a] - B[b]) * (u[b] - u[a]);
    default:
      return slip->factor * predicted_plainly(window, i, t);
  }
}

/* Whether the controls account for much of how a state's predicted change varies. */
static bool is_driven(const Window *window, int i) {
  Series driven, whole;
  for (int t = 0; t < window->n; t++) {
    driven[t] = effect(window->sample[t], i, window->delivered[t]);
    whole[t] = predicted_plainly(window, i, t);
  }
  subtract_mean(driven, window->n, driven);
  subtract_mean(whole, window->n, whole);
  return dot(driven, driven, window->n) >= DRIVEN * dot(whole, whole, window->n);
}

/* One state's evidence for a slip; or against it, if negative. */
static double testimony(const Inquiry *inquiry, const Slip *slip, int i) {
  const Window *window = inquiry->window;
  Series errors;
  Fit held = inquiry->held[i];
  if (slip->kind == SLIP_TIME_STEP) { /* the gains may have taken up a part of it */
    for (int t = 0; t < window->n; t++)
      errors[t] = window->change[i][t] - predicted_plainly(window, i, t);
    held = fit_errors(window, i, errors);
  }
  for (int t = 0; t < window->n; t++)
    errors[t] = window->change[i][t] - predicted_without(inquiry, slip, i, t);
  const Fit found = fit_errors(window, i, errors);
  if (found.misfit > held.misfit) return held.steps * log(held.misfit / found.misfit);
  if (slip->kind == SLIP_TIME_STEP && is_driven(window, i)) return 0; /* a gain would do that too */
  return found.steps * larger(log(smaller(held.misfit, inquiry->rival[i]) / found.misfit), 0);
}

/* Whether a state's errors, each or in sum, cost as much as a large move of the controls does. */
static bool is_harmful(const Inquiry *inquiry, int i) {
  const Window *window = inquiry->window;
  double total = 0;
  for (int t = 0; t < window->n; t++) total += window->error[i][t];
  const double squares =
      larger(square(total), dot(window->error[i], window->error[i], window->n) / window->n);
  return inquiry->solver->state_costs[i].to_go * squares > HARMFUL * inquiry->solver->cost_scale;
}

INLINE bool concerns(const Slip *slip, int i) {
  const int kind = slip->kind;
  const bool of_states =
      kind != SLIP_CONTROL_SIGN && kind != SLIP_CONTROL_ORDER && kind != SLIP_TIME_STEP;
  return !of_states || i == slip->first || i == slip->second;
}

/* The evidence for a slip. It weighs more where waiting for more would be harmful. */
static double weigh_slip(const Inquiry *inquiry, const Slip *slip) {
  double total = 0;
  bool harmful = false;
  for (int i = 0; i < PLANT_NX; i++) {
    const double found = concerns(slip, i) ? testimony(inquiry, slip, i) : 0;
    total += found;
    harmful = harmful || (found > 0 && is_harmful(inquiry, i));
  }
  return harmful && total > 0 ? URGENCY * total : total;
}

INLINE void try_slip(const Inquiry *inquiry, Slip slip, Slip *best) {
  slip.evidence = weigh_slip(inquiry, &slip);
  if (slip.evidence > best->evidence + TIE) *best = slip;
}

static Slip likeliest_slip(const Inquiry *inquiry) {
  Slip best = {.kind = SLIP_NONE};
  try_slip(inquiry, (Slip){.kind = SLIP_CONTROL_SIGN, .first = 0, .second = NU - 1}, &best);
  for (int a = 0; a < NU; a++)
    for (int b = a; b < NU; b++)
      try_slip(
          inquiry,
          (Slip){.kind = a == b ? SLIP_CONTROL_SIGN : SLIP_CONTROL_ORDER, .first = a, .second = b},
          &best);
  for (int a = 0; a < PLANT_NX; a++)
    for (int b = a; b < PLANT_NX; b++)
      try_slip(inquiry,
               (Slip){.kind = a == b ? SLIP_STATE_SCALE : SLIP_STATE_ORDER,
                      .first = a,
                      .second = b,
                      .factor = -1},
               &best);
  for (int a = 0; a < PLANT_NX; a++)
    try_slip(inquiry, (Slip){.kind = SLIP_DRIFT_SIGN, .first = a, .second = a}, &best);
  for (double factor = 2; factor <= MOST_GAIN; factor++) {
    try_slip(inquiry, (Slip){SLIP_TIME_STEP, .factor = factor}, &best);
    try_slip(inquiry, (Slip){SLIP_TIME_STEP, .factor = 1 / factor}, &best);
  }
  return best;
}
