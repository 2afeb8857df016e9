/* An extended Kalman filter, which finds the sizes of its noises as it goes. */
#pragma once

#include "history.h"

/* What a leaky sum with this memory multiplies the variance of white noise by, so far. */
INLINE double terms_in(const History *history, double memory) {
  const double kept = square(1 - 1 / memory);
  return (1 - pow(kept, history->informed)) / (1 - kept);
}

INLINE double leaky_sum(const History *history, double sum, double memory, double value) {
  return value + (history->informed > 1 ? (1 - 1 / memory) * sum : 0);
}

/* A sensor's noise is the part of its errors that does not add up. White noise is taken back in the
 * next step, and a resonance or a late command within a few. Sets R, or 0 if that is below `least`.
 * An observer's errors have each noise several times over, and so need no margin. */
static void estimate_sensor_noise(History *history, const double *error, const double *least,
                                  double *R) {
  Filter *filter = &history->filter;
  const double ratio = terms_in(history, QUICK_STEPS) / terms_in(history, AVERAGED_STEPS);
  for (int k = 0; k < SENSED; k++) {
    filter->quick_sum[k] = leaky_sum(history, filter->quick_sum[k], QUICK_STEPS, error[k]);
    filter->slow_sum[k] = leaky_sum(history, filter->slow_sum[k], AVERAGED_STEPS, error[k]);
    const double unsummed = square(filter->quick_sum[k]) - ratio * square(filter->slow_sum[k]);
    const double echo = history->informed > 1 ? -error[k] * filter->last_error[k] : 0;
    filter->unsummed[k] += (unsummed - filter->unsummed[k]) / smaller(history->informed, WINDOW);
    filter->echo[k] += (echo - filter->echo[k]) / smaller(history->informed, 2 * WINDOW);
    filter->last_error[k] = error[k];
    const double variance = larger(filter->unsummed[k], filter->echo[k]);
    R[k] = variance > square(least[k]) ? (NS ? 1 : NOISE_MARGIN) * variance : 0;
  }
}

typedef double Covariance[TASK_NX][TASK_NX];

/* P becomes A P A'. */
static void propagate(const lanes *F, Covariance P) {
  double PA[TASK_NX][TASK_NX], column[TASK_NX];
  for (int i = 0; i < TASK_NX; i++) transition(F, P[i], PA[i]);
  for (int i = 0; i < TASK_NX; i++) {
    for (int j = 0; j < TASK_NX; j++) column[j] = PA[j][i];
    transition(F, column, P[i]);
  }
  for (int i = 0; i < TASK_NX; i++)
    for (int j = 0; j < i; j++) P[i][j] = P[j][i]; /* or an unstable plant amplifies rounding */
}

static void predict_covariance(const Estimator *estimator, const lanes *F) {
  History *history = estimator->history;
  Filter *filter = &history->filter;
  propagate(F, filter->covariance);
  for (int i = 0; i < TASK_NX; i++)
    if (estimator->state_costs[i].is_pushed)
      filter->covariance[i][i] += filter->process_noise[i] + square(history->floor[i]) + TINY;
}

/* The sensors' Jacobian. Without `sensors`, it is the identity and is never read. */
typedef double Slopes[SENSED][NS ? TASK_NX : 1];

INLINE double sensed(Slopes H, int k, const double *x) { return NS ? dot(H[k], x, TASK_NX) : x[k]; }

/* Sets P H' for one sensor. Returns H P H'. */
INLINE double project(Covariance P, Slopes H, int k, double *column) {
  for (int i = 0; i < TASK_NX; i++) column[i] = sensed(H, k, P[i]);
  return sensed(H, k, column);
}

/* Add the error that a reading of this `variance` leaves in a state that takes it at its word.
 * `follows` is how the state then moves with each reading. */
INLINE void add_doubt(Covariance P, Slopes follows, int k, double variance) {
  if (!NS) P[k][k] += variance;
  for (int i = 0; NS && i < TASK_NX; i++)
    for (int j = 0; j < TASK_NX; j++) P[i][j] += variance * follows[k][i] * follows[k][j];
}

/* After an impact, the filter must give way to that sensor at once. */
static void inflate(Covariance P, Slopes H, Slopes follows, const double *innovation,
                    const double *R) {
  double column[TASK_NX];
  for (int k = 0; k < SENSED; k++) {
    const double variance = project(P, H, k, column), squared = square(innovation[k]);
    if (squared > square(OUTLIER) * (variance + R[k])) add_doubt(P, follows, k, squared);
  }
}

/* Take in the sensors one at a time, and set the state's `update`. Some `errors` of the state, if
 * any, are corrected with the same gain. */
static void correct(Covariance P, Slopes H, const double *innovation, const double *R,
                    double *update, double errors[][TASK_NX], int count) {
  double column[TASK_NX];
  memset(update, 0, sizeof column);
  for (int k = 0; k < SENSED; k++) {
    const double inverse = 1 / (project(P, H, k, column) + R[k] + TINY);
    const double left = innovation[k] - sensed(H, k, update);
    for (int i = 0; i < TASK_NX; i++) {
      const double gain = column[i] * inverse;
      update[i] += gain * left;
      for (int j = 0; j < TASK_NX; j++) P[i][j] -= gain * column[j];
    }
    for (int a = 0; a < count; a++) {
      const double seen = inverse * sensed(H, k, errors[a]);
      for (int i = 0; i < TASK_NX; i++) errors[a][i] -= seen * column[i];
    }
  }
}

/* Correct a predicted covariance. Then raise the process noise where the updates add up to more
 * than the filter expects, and lower it elsewhere. */
static void weigh_measurement(History *history, Slopes H, Slopes follows, const double *innovation,
                              const double *R, double *update) {
  Filter *filter = &history->filter;
  double prior[TASK_NX];
  for (int i = 0; i < TASK_NX; i++) prior[i] = filter->covariance[i][i];
  inflate(filter->covariance, H, follows, innovation, R);
  correct(filter->covariance, H, innovation, R, update, NULL, 0);
  const double terms = terms_in(history, AVERAGED_STEPS);
  for (int i = 0; i < TASK_NX; i++) {
    filter->update_sum[i] = leaky_sum(history, filter->update_sum[i], AVERAGED_STEPS, update[i]);
    const double expected = (NS ? 1 : PUSH_MARGIN) * larger(prior[i] - filter->covariance[i][i], 0);
    const double change = square(filter->update_sum[i]) / terms - expected;
    filter->process_noise[i] =
        larger(filter->process_noise[i] + change / smaller(history->informed, AVERAGED_STEPS), 0);
  }
}

/* Where the whole state is measured. `error` is that of a prediction from the last measurement, so
 * the prediction from the last estimate is off by A times its residual more. */
static void filter_measured_state(const Estimator *estimator, const lanes *F, const double *error,
                                  double *update) {
  History *history = estimator->history;
  Filter *filter = &history->filter;
  double bounded[SENSED], R[SENSED], innovation[TASK_NX];
  for (int i = 0; i < SENSED; i++) {
    const double bound = usual_bound(history, i);
    bounded[i] = clip(error[i], -bound, bound);
  }
  transition(F, filter->residual, innovation);
  for (int i = 0; i < TASK_NX; i++) innovation[i] += error[i];
  estimate_sensor_noise(history, bounded, history->least, R);
  predict_covariance(estimator, F);
  weigh_measurement(history, NULL, NULL, innovation, R, update);
  for (int i = 0; i < SENSED; i++) filter->residual[i] = R[i] > 0 ? innovation[i] - update[i] : 0;
}
