/* Estimate the state from a task's `sensors`, which show only a part of it.
 *
 * An *observer* takes each reading at its word, as differencing an encoder does. Its state is
 * noisy, but a wrong prediction is out of it after a few steps. So it stands in for a measured
 * state: delays, gains and the sensors' noise are found from its updates. The Kalman filter then
 * gives the state that is planned from. Both share one linearization, at the filter's state. */
#pragma once

#include "kalman.h"

/* The innovation and the sensors' Jacobian at a predicted state. Returns whether both are finite.
 */
static bool read_sensors(const Estimator *estimator, const double *x, double *innovation, Slopes H,
                         double *readings) {
  const Slot *slot = estimator->slot;
  model_sensors(slot->observation, x, reference_row(estimator->solver, slot, 0), slot->parameters,
                innovation, (double *)H, readings);
  return all_finite(innovation, SENSED) && all_finite((double *)H, sizeof(Slopes) / sizeof(double));
}

/* The square of how far a state must be off to cost as much as a large move of the controls. */
INLINE double large_variance(const Estimator *estimator, int i) {
  const double weight = estimator->state_costs[i].to_go;
  return weight > 0 ? estimator->solver->cost_scale / weight : 1;
}

/* The observer's noises only rank the sensors, where several show one state. */
static void observe(Observer *observer, Slopes H, const double *innovation, const double *readings,
                    double *update) {
  double R[SENSED];
  for (int k = 0; k < SENSED; k++)
    R[k] = ROUNDING * (observer->variance[k] + square(ROUNDING * readings[k]));
  correct(observer->covariance, H, innovation, R, update, observer->sensitivity, INPUTS);
}

/* Start from the task's own `state`, which may be far off. */
static void start_filter(const Estimator *estimator) {
  History *history = estimator->history;
  double innovation[SENSED], readings[SENSED], update[TASK_NX] = {0};
  Slopes H;
  memset(&history->filter, 0, sizeof history->filter);
  memset(&history->observer, 0, sizeof history->observer);
  history->informed = 0;
  history->starting = (TASK_NX - 1) / SENSED; /* until it has a reading for each state */
  for (int i = 0; i < TASK_NX; i++)
    history->observer.covariance[i][i] = large_variance(estimator, i);
  if (!estimator->slot->state_given &&
      read_sensors(estimator, estimator->slot->state, innovation, H, readings))
    observe(&history->observer, H, innovation, readings, update);
  for (int i = 0; i < TASK_NX; i++) estimator->slot->state[i] += update[i];
  memcpy(history->filter.covariance, history->observer.covariance, sizeof(Covariance));
}

/* Each of the last controls has moved the true state, and the observer has caught up with a part
 * of that. The rest moves on, behind the newest control's effect. */
static void predict_observer(const Estimator *estimator, const lanes *F) {
  Observer *observer = &estimator->history->observer;
  double offset[TASK_NX];
  transition(F, observer->offset, offset);
  memcpy(observer->offset, offset, sizeof offset);
  propagate(F, observer->covariance);
  for (int i = 0; i < TASK_NX; i++)
    observer->covariance[i][i] +=
        estimator->state_costs[i].is_pushed * large_variance(estimator, i);
  for (int a = INPUTS - 1; a >= NU; a--)
    transition(F, observer->sensitivity[a - NU], observer->sensitivity[a]);
  SPARSE(j, NU)
    SPARSE(i, TASK_NX) observer->sensitivity[j][i] = F_AT(F, i, NX + j, 0);
}

/* The filter has taken its first readings at their word too, before it knew of any noise. So where
 * a noise proves larger than thought, add the error that this has left in the observer's state. */
static void doubt_the_start(History *history, Slopes follows, const double *R) {
  for (int k = 0; k < SENSED; k++) {
    const double more = R[k] - history->observer.variance[k];
    if (!(more > 0)) continue;
    history->observer.variance[k] = R[k];
    if (history->informed <= SHORT_WINDOW)
      add_doubt(history->filter.covariance, follows, k, NOISE_MARGIN * more);
  }
}

/* How the observer's state moves with each reading, had it only that one. */
static void find_gains(Observer *observer, Slopes H, Slopes follows) {
  for (int k = 0; k < SENSED; k++) {
    const double variance = project(observer->covariance, H, k, follows[k]);
    for (int i = 0; i < TASK_NX; i++)
      follows[k][i] /= variance + ROUNDING * observer->variance[k] + TINY;
  }
}

/* Make the slot's state the filter's, given its prediction, and set its `update`. The observer's is
 * the `error`, and the sample's B is how that would have grown with each input. */
static void filter_sensors(const Estimator *estimator, const lanes *F, const double *predicted,
                           Sample *sample, double *error, double *update) {
  History *history = estimator->history;
  Observer *observer = &history->observer;
  double innovation[SENSED], readings[SENSED], own[SENSED], least[SENSED], R[SENSED] = {0};
  Slopes H, follows;
  for (int i = 0; i < TASK_NX; i++) sample->change[i] = -observer->offset[i];
  predict_covariance(estimator, F);
  predict_observer(estimator, F);
  for (int i = 0; i < TASK_NX; i++) {
    for (int a = 0; a < INPUTS; a++) sample->B[i][a] = observer->sensitivity[a][i];
    error[i] = update[i] = 0;
  }
  if (estimator->slot->measured && read_sensors(estimator, predicted, innovation, H, readings)) {
    for (int k = 0; k < SENSED; k++) {
      own[k] = innovation[k] - sensed(H, k, observer->offset);
      least[k] = ROUNDING * fabs(readings[k]);
    }
    if (!history->starting) estimate_sensor_noise(history, own, least, R);
    find_gains(observer, H, follows);
    doubt_the_start(history, follows, R);
    observe(observer, H, own, readings, error);
    for (int k = 0; k < SENSED; k++) R[k] = R[k] + square(least[k]);
    weigh_measurement(history, H, follows, innovation, R, update);
  }
  for (int i = 0; i < TASK_NX; i++) {
    estimator->slot->state[i] = predicted[i] + update[i];
    sample->change[i] += observer->offset[i] += error[i] - update[i];
    for (int a = 0; a < INPUTS; a++) sample->B[i][a] -= observer->sensitivity[a][i];
  }
}
