/* Compare each step with the model's prediction of it. It is built for the plain model.
 * estimator/ is the same in Python, and docs/hardware.md explains it. */
#pragma once

#include "adapt.h"
#include "kalman.h"
#include "trust.h"
#if NS
#include "sensors.h"
#endif

/* The change of the plant's state from `origin` to `x`. */
static void plant_difference(const double *x, const double *origin, double *difference) {
  double padded[2][NX] = {{0}}, whole[NX];
  memcpy(padded[0], x, sizeof(double) * TASK_NX);
  memcpy(padded[1], origin, sizeof(double) * TASK_NX);
  model_difference(padded[0], padded[1], whole);
  memcpy(difference, whole, sizeof(double) * TASK_NX);
}

/* The last inputs, as the plant is thought to have felt them. */
STACKED_APART void last_inputs(const Estimator *estimator, double *felt) {
  double delivered[WINDOW * NU];
  memcpy(delivered, sent(estimator->slot, 1), sizeof(double) * NU);
  if (NS || estimator->estimate->corrected) deliver(estimator->slot, delivered);
  apply_gains(estimator->estimate, delivered, TAPS, felt);
}

/* How far the measured state is from a predicted one; or from how that would be measured, if this
 * is far nearer, as where a sensor saturates. */
static void prediction_error(const Estimator *estimator, double *predicted, double *error) {
  double observation[NY], as_measured[TASK_NX];
  plant_difference(estimator->slot->state, predicted, error);
  if (estimator->slot->state_given) return;
  model_observation(predicted, reference_row(estimator->solver, estimator->slot, 0),
                    estimator->slot->parameters, observation);
  read_state(estimator->solver, estimator->slot, observation, predicted);
  plant_difference(estimator->slot->state, predicted, as_measured);
  for (int i = 0; i < TASK_NX; i++)
    if (fabs(as_measured[i]) < SATURATED * fabs(error[i])) error[i] = as_measured[i];
}

static void last_jacobian(const History *history, const Stage w, const double *values, lanes *F) {
  lanes stage[NW], reference[NR + 1] = {0}, parameters[NP + 1] = {0};
  for (int j = 0; j < NW; j++) stage[j] = splat(w[j]);
  for (int j = 0; j < NR; j++) reference[j] = splat(history->reference[j]);
  for (int j = 0; j < NP; j++) parameters[j] = splat(values[j]);
  model_jacobian_lanes(stage, reference, parameters, F);
  for (int at = 0; at < F_STORED; at++)
    if (!isfinite(F[at][0])) F[at][0] = 0;
}

/* Update each state's usual change, and the error that is no evidence. Returns `model_error`. */
static double take_scales(const Estimator *estimator, const double *moved, const Stage w,
                          const lanes *F, const double *error) {
  History *history = estimator->history;
  double total = 0;
  int moving = 0;
  SPARSE(i, TASK_NX) {
    double terms = fabs(estimator->slot->state[i]);
    SPARSE(j, NW)
      if (F_INDEX[i][j] >= 0)
        terms += fabs(F_AT(F, i, j, 0)) *
                 (fabs(w[j]) + (j < NX ? 0 : fabs(estimator->solver->controls[j - NX].neutral)));
    const double change = square(moved[i]);
    history->motion[i] += (change - history->motion[i]) / smaller(estimator->clock, AVERAGED_STEPS);
    history->peak[i] = larger(history->peak[i], history->motion[i]);
    const double usual = sqrt(history->motion[i]),
                 least = RESIDUE * sqrt(history->peak[i]) + ROUNDING * terms;
    history->least[i] = least;
    history->floor[i] = larger(SLIGHT * usual, least);
    const double left = fabs(error[i] - estimator->estimate->disturbance[i]);
    if (larger(usual, left) <= least) continue;
    total += square(left / larger(usual, least / SLIGHT + left / LARGEST_ERROR));
    moving++;
  }
  return moving ? sqrt(total / moving) : 0;
}

/* Set the sample's B and change, and the step's error with any disturbance left in. Returns
 * whether there is such an error. With sensors, this also finds the state, and its `update`. */
static bool find_error(const Estimator *estimator, const lanes *F, double *predicted,
                       Sample *sample, double *error, double *update, double *moved) {
  const Slot *slot = estimator->slot;
  const double *disturbance = estimator->estimate->disturbance;
  memset(sample->change, 0, sizeof sample->change);
  if (NS && !slot->state_given) {
    for (int i = 0; i < TASK_NX; i++) predicted[i] += disturbance[i];
#if NS
    filter_sensors(estimator, F, predicted, sample, error, update);
#endif
    for (int i = 0; i < TASK_NX; i++) error[i] += disturbance[i];
  } else {
    prediction_error(estimator, predicted, error);
    SPARSE(i, TASK_NX) {
      SPARSE(a, INPUTS)
        sample->B[i][a] = a < NU ? estimator->estimate->pace[i] * F_AT(F, i, NX + a % NU, 0) : 0;
      update[i] = error[i] - disturbance[i];
    }
  }
  plant_difference(slot->state, estimator->history->state, moved);
  for (int i = 0; i < TASK_NX; i++) sample->change[i] += moved[i];
  for (int i = 0; i < TASK_NX; i++)
    if (!(fabs(error[i]) < ABSENT && fabs(sample->change[i]) < ABSENT)) return false;
  return slot->measured;
}

/* The filter and the trust rest while the estimate explains the errors. */
STACKED_APART void filter_and_judge(const Estimator *estimator, const lanes *F,
                                    const Sample *sample, double *update) {
  History *history = estimator->history;
  double felt[INPUTS], error[TASK_NX], trust = 1;
  history->informed = larger(history->informed, 1);
  if (estimator->clock < history->alert_until) {
    last_inputs(estimator, felt);
    for (int i = 0; i < TASK_NX; i++)
      error[i] =
          sample->response[i] - effect(sample, i, felt) - estimator->estimate->disturbance[i];
    if (!NS) filter_measured_state(estimator, F, error, update);
    const double by_smoothness = trust_by_smoothness(estimator, F, update);
    trust = smaller(trust_by_prediction(estimator), by_smoothness);
  } else if (!NS) {
    if (history->informed > 1) memset(&history->filter, 0, sizeof history->filter);
    history->informed = 0;
  }
  follow_correction(estimator);
  set_trust(estimator, trust);
}

/* An error so large says nothing of the noise or of the model, unless it lasts. */
static bool is_wild_reading(const Estimator *estimator, const double *error) {
  for (int i = 0; i < TASK_NX; i++)
    if (fabs(error[i]) > LARGEST_ERROR * usual_bound(estimator->history, i)) return true;
  return false;
}

/* Returns whether the sample is of use. */
static bool compare_step(const Estimator *estimator, Sample *sample) {
  History *history = estimator->history;
  Stage w = {0};
  lanes F[F_STORED + 1];
  double felt[INPUTS], predicted[NX], error[TASK_NX], update[TASK_NX], moved[TASK_NX];
  double parameters[NP + 1];
  memcpy(parameters, history->parameters, sizeof history->parameters);
  parameters[TASK_NP] = 1; /* any span */
  F[0] = splat(0);         /* in case the model stores none */
  last_inputs(estimator, felt);
  memcpy(w, history->state, sizeof history->state);
  memcpy(w + NX, felt, sizeof(double) * NU);
  model_dynamics(w, history->reference, parameters, predicted);
  if (estimator->estimate->corrected) {
    plant_difference(predicted, history->state, moved);
    for (int i = 0; i < TASK_NX; i++) predicted[i] += (estimator->estimate->pace[i] - 1) * moved[i];
  }
  last_jacobian(history, w, parameters, F);
  history->informed++;
  if (!find_error(estimator, F, predicted, sample, error, update, moved)) return false;
  estimator->slot->model_error = take_scales(estimator, moved, w, F, error);
  if (history->starting) {
    history->starting--, history->informed = 0;
    return true;
  }
  if (!ADAPTS) return true;
  sample->valid = true;
  for (int i = 0; i < TASK_NX; i++) sample->response[i] = error[i] + effect(sample, i, felt);
  const bool is_wild = is_wild_reading(estimator, error);
  adapt(estimator, F, error);
  if (is_wild && is_impact(estimator, 1) && !NS) {
    history->informed = 0;
    return false;
  }
  filter_and_judge(estimator, F, sample, update);
  return true;
}

/* With sensors, the estimate carries on over a missing observation, and starts again if it is lost.
 * A policy that the step itself asks is shown the estimate. */
static void conclude_sensors(const Estimator *estimator, bool is_compared) {
  Slot *slot = estimator->slot;
  History *history = estimator->history;
  if (slot->measured && !is_compared) {
    if (!slot->state_given) {
      if (!all_finite(slot->state, TASK_NX)) memset(slot->state, 0, sizeof slot->state);
      read_state(estimator->solver, slot, slot->observation, slot->state);
    }
#if NS
    start_filter(estimator);
#endif
  }
  history->measured = (history->measured || slot->measured) && all_finite(slot->state, TASK_NX);
  if (!slot->measured || slot->proposed) return;
  double x[NX] = {0}, parameters[NP + 1] = {0};
  memcpy(x, slot->state, sizeof slot->state);
  memcpy(parameters, slot->parameters, sizeof slot->parameters);
  model_observation(x, reference_row(estimator->solver, slot, 0), parameters, slot->observation);
}

/* Take in a slot's new measurement. `index` picks its history from those that are `shared`. */
static void update_estimate(const Estimator *shared, Slot *slot, int index) {
  Estimator estimator = *shared;
  History *history = estimator.history += index;
  estimator.slot = slot, estimator.estimate = &slot->estimate, estimator.clock = slot->clock;
  bool is_compared = false;
  slot->model_error = 0;
  if (slot->clock > 0) {
    Sample *sample = sample_of(&estimator, 1);
    sample->valid = sample->surprising = false;
    if (history->measured && (NS || slot->measured)) is_compared = compare_step(&estimator, sample);
  }
  if (NS)
    conclude_sensors(&estimator, is_compared);
  else
    history->measured = slot->measured;
  memcpy(history->state, slot->state, sizeof slot->state);
  memcpy(history->reference, reference_row(estimator.solver, slot, 0), sizeof history->reference);
  memcpy(history->parameters, slot->parameters, sizeof slot->parameters);
  if (NS || !ADAPTS) return;
  if (!is_compared || !all_finite(history->filter.residual, SENSED))
    memset(&history->filter, 0, sizeof history->filter);
  for (int i = 0; i < SENSED; i++) slot->state[i] -= history->filter.residual[i];
}
