/* Notice a model that no estimate can mend, and notice when it fits again. */
#pragma once

#include "hypotheses.h"

/* Whatever the cause: a state whose large errors follow its own predicted changes, by more than a
 * gain may mend and far better than any disturbance would. */
static ModelError wrong_scale(const HypothesisTest *test, int i) {
  const Window *window = test->window;
  const int n = window->n;
  const ModelError none = {.kind = ERROR_KIND_NONE};
  if (n < LEAST_FITTED || !is_harmful(test, i) || autocorrelation(window, i) < CORRELATED / 2)
    return none;
  Series errors, predictions;
  for (int t = 0; t < n; t++) predictions[t] = predicted(window, i, t);
  const double size =
      larger(dot(window->change[i], window->change[i], n), dot(predictions, predictions, n));
  subtract_mean(window->error[i], n, errors);
  subtract_mean(predictions, n, predictions);
  const double floor = floor_of(window, i, n), drift = left_by_drift(window, i);
  const double along = dot(errors, predictions, n),
               factor = 1 + along / (dot(predictions, predictions, n) + floor);
  if (drift < square(LEAST_EXPLAINED) * size || (factor > LEAST_GAIN && factor < MOST_GAIN))
    return none;
  const double left = larger(dot(errors, errors, n) - (factor - 1) * along, 0);
  return (ModelError){ERROR_KIND_STATE_SCALE, i, i, factor,
                      URGENCY * (n - 2) * log((drift + floor) / (left + floor))};
}

/* The model error with the most evidence. Once the model has served for a while, a drifting
 * disturbance is a rival explanation. */
static ModelError best_hypothesis(const Estimator *estimator, const Window *window) {
  HypothesisTest test;
  open_test(estimator, window, window->age[window->n - 1] < window->clock, &test);
  ModelError best = likeliest_error(&test);
  for (int i = 0; i < TASK_NX && best.evidence <= MISMATCH; i++) {
    const ModelError hypothesis = wrong_scale(&test, i);
    if (hypothesis.evidence > best.evidence) best = hypothesis;
  }
  return best;
}

/* The last resort: a state whose errors are mostly larger than its changes, keep their sign as no
 * noise does, and vary by more than the controls could undo. */
static ModelError unexplained(const Estimator *estimator, const Window *window) {
  const int n = window->n;
  for (int i = 0; i < TASK_NX; i++) {
    const double *error = window->error[i], weight = estimator->state_costs[i].to_go;
    int useless = 0;
    for (int t = 0; t + 1 < n; t++)
      useless += fabs(error[t]) > fabs(window->change[i][t]) && error[t] * error[t + 1] > 0;
    if (useless < USELESS_STEPS || useless < USELESS_SHARE * n) continue;
    if (weight * left_by_step(window, i) > n * estimator->solver->cost_scale)
      return (ModelError){.kind = ERROR_KIND_UNEXPLAINED, .first = i, .second = i};
  }
  return (ModelError){.kind = ERROR_KIND_NONE};
}

/* Whether the window clearly favours the model over the guard's hypothesis, with no state against,
 * and supports no other. */
static bool fits_again(const Estimator *estimator, const Window *window,
                       const ModelError *hypothesis) {
  HypothesisTest test;
  open_test(estimator, window, false, &test);
  for (int i = 0; i < TASK_NX; i++)
    if (concerns(hypothesis, i) && log_likelihood_ratio(&test, hypothesis, i) > 0) return false;
  return evidence_for(&test, hypothesis) < -CLEARING_EVIDENCE &&
         likeliest_error(&test).evidence < MISMATCH / 2;
}

/* A disturbance that no control could hold off is the model's fault, if the plant does not even
 * move by it. */
static ModelError impossible_load(const Estimator *estimator) {
  for (int i = 0; i < TASK_NX; i++) {
    const double load = estimator->estimate->disturbance[i];
    if (square(load) > IMPOSSIBLE_LOAD * estimator->history->motion[i])
      return (ModelError){.kind = ERROR_KIND_LOAD, .first = i, .second = i, .factor = load};
  }
  return (ModelError){.kind = ERROR_KIND_NONE};
}
