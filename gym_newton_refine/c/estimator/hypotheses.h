/* The errors that people make in a model: a sign, an order, the length of a step.
 *
 * Each predicts the errors with nothing left to fit, so a step or two can prove it. */
#pragma once

#include "window.h"

/* How a window's errors fare under the estimate, and under the best rival of a model error. */
typedef struct {
  const Estimator *estimator;
  const Window *window;
  Fit current[TASK_NX];
  double rival[TASK_NX];
} HypothesisTest;

/* One rival is that the state coasts, which noise in the prediction would favour. Another may be
 * a disturbance that drifts. */
static void open_test(const Estimator *estimator, const Window *window, bool may_drift,
                      HypothesisTest *test) {
  test->estimator = estimator;
  test->window = window;
  for (int i = 0; i < TASK_NX; i++) {
    test->current[i] = fit_errors(window, i, window->error[i]);
    test->rival[i] = fit_errors(window, i, window->change[i]).misfit;
    if (may_drift && window->n >= LEAST_FITTED)
      test->rival[i] =
          smaller(test->rival[i], left_by_drift(window, i) + floor_of(window, i, window->n));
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

/* What would have been predicted without the error. */
INLINE double predicted_without(const HypothesisTest *test, const ModelError *hypothesis, int i,
                                int t) {
  const Window *window = test->window;
  const int a = hypothesis->first, b = hypothesis->second;
  const double *B = window->sample[t]->B[i], *u = window->effective[t];
  double prediction = predicted(window, i, t);
  switch ((int)hypothesis->kind) {
    case ERROR_KIND_STATE_SCALE:
    case ERROR_KIND_UNEXPLAINED:
      return hypothesis->factor * prediction;
    case ERROR_KIND_DRIFT_SIGN:
      return 2 * effect(window->sample[t], i, u) - prediction;
    case ERROR_KIND_STATE_ORDER:
      return predicted(window, a + b - i, t);
    case ERROR_KIND_CONTROL_SIGN:
      for (int j = a; j <= b; j++)
        prediction -= 2 * B[j] * (u[j] - test->estimator->solver->controls[j].rest);
      return prediction;
    case ERROR_KIND_CONTROL_ORDER:
      return prediction + (B[a] - B[b]) * (u[b] - u[a]);
    default:
      return hypothesis->factor * predicted_plainly(window, i, t);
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

/* One state's evidence for a hypothesis; or against it, if negative. */
static double log_likelihood_ratio(const HypothesisTest *test, const ModelError *hypothesis,
                                   int i) {
  const Window *window = test->window;
  Series errors;
  Fit current = test->current[i];
  if (hypothesis->kind == ERROR_KIND_TIME_STEP) { /* the gains may have taken up a part of it */
    for (int t = 0; t < window->n; t++)
      errors[t] = window->change[i][t] - predicted_plainly(window, i, t);
    current = fit_errors(window, i, errors);
  }
  for (int t = 0; t < window->n; t++)
    errors[t] = window->change[i][t] - predicted_without(test, hypothesis, i, t);
  const Fit found = fit_errors(window, i, errors);
  if (found.misfit > current.misfit) return current.steps * log(current.misfit / found.misfit);
  if (hypothesis->kind == ERROR_KIND_TIME_STEP && is_driven(window, i))
    return 0; /* a gain would do that too */
  return found.steps * larger(log(smaller(current.misfit, test->rival[i]) / found.misfit), 0);
}

/* Whether a state's errors, each or in sum, cost as much as a large move of the controls does. */
static bool is_harmful(const HypothesisTest *test, int i) {
  const Window *window = test->window;
  double total = 0;
  for (int t = 0; t < window->n; t++) total += window->error[i][t];
  const double squares =
      larger(square(total), dot(window->error[i], window->error[i], window->n) / window->n);
  return test->estimator->state_costs[i].to_go * squares >
         HARMFUL * test->estimator->solver->cost_scale;
}

INLINE bool concerns(const ModelError *hypothesis, int i) {
  const int kind = hypothesis->kind;
  const bool of_states = kind != ERROR_KIND_CONTROL_SIGN && kind != ERROR_KIND_CONTROL_ORDER &&
                         kind != ERROR_KIND_TIME_STEP;
  return !of_states || i == hypothesis->first || i == hypothesis->second;
}

/* The evidence for a hypothesis. It weighs more where waiting for more would be harmful. */
static double evidence_for(const HypothesisTest *test, const ModelError *hypothesis) {
  double total = 0;
  bool harmful = false;
  for (int i = 0; i < TASK_NX; i++) {
    const double found = concerns(hypothesis, i) ? log_likelihood_ratio(test, hypothesis, i) : 0;
    total += found;
    harmful = harmful || (found > 0 && is_harmful(test, i));
  }
  return harmful && total > 0 ? URGENCY * total : total;
}

INLINE void try_error(const HypothesisTest *test, ErrorKind kind, int a, int b, double factor,
                      ModelError *best) {
  ModelError hypothesis = {kind, a, b, factor, 0};
  hypothesis.evidence = evidence_for(test, &hypothesis);
  if (hypothesis.evidence > best->evidence + TIE) *best = hypothesis;
}

static ModelError likeliest_error(const HypothesisTest *test) {
  ModelError best = {.kind = ERROR_KIND_NONE};
  try_error(test, ERROR_KIND_CONTROL_SIGN, 0, NU - 1, 0, &best);
  for (int a = 0; a < NU; a++)
    for (int b = a; b < NU; b++)
      try_error(test, a == b ? ERROR_KIND_CONTROL_SIGN : ERROR_KIND_CONTROL_ORDER, a, b, 0, &best);
  for (int a = 0; a < TASK_NX; a++)
    for (int b = a; b < TASK_NX; b++)
      try_error(test, a == b ? ERROR_KIND_STATE_SCALE : ERROR_KIND_STATE_ORDER, a, b, -1, &best);
  for (int a = 0; a < TASK_NX; a++) try_error(test, ERROR_KIND_DRIFT_SIGN, a, a, 0, &best);
  for (double factor = 2; factor <= MOST_GAIN; factor++) {
    try_error(test, ERROR_KIND_TIME_STEP, 0, 0, factor, &best);
    try_error(test, ERROR_KIND_TIME_STEP, 0, 0, 1 / factor, &best);
  }
  return best;
}
