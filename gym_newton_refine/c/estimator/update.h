/* Compare each step with the model's prediction of it. It is built for the plain model.
 * estimator/ is the same in Python, and docs/hardware.md explains it. */
#pragma once

#include "adapt.h"

/* The change of the plant's state from `origin` to `x`. */
static void plant_difference(const double *x, const double *origin, double *difference) {
  double padded[2][NX] = {{0}}, whole[NX];
  memcpy(padded[0], x, sizeof(double) * TASK_NX);
  memcpy(padded[1], origin, sizeof(double) * TASK_NX);
  model_difference(padded[0], padded[1], whole);
  memcpy(difference, whole, sizeof(double) * TASK_NX);
}

/* The last step's state, with the control that the plant is thought to have felt. Inlined, its
 * table would stay on the stack beneath the estimator's, which are the deepest. */
static __attribute__((noinline)) void last_stage(const Estimator *estimator, Stage w) {
  double delivered[WINDOW][NU];
  memcpy(delivered[0], sent(estimator->slot, 1), sizeof delivered[0]);
  if (estimator->estimate->corrected) deliver(estimator->slot, delivered);
  memset(w, 0, sizeof(Stage));
  memcpy(w, estimator->history->state, sizeof estimator->slot->state);
  for (int j = 0; j < NU; j++)
    w[NX + j] =
        estimator->estimate->actuator_gain[j] * delivered[0][j] + estimator->estimate->bias[j];
}

/* How far the measured state is from where the model says that w leads; or from how that would be
 * measured, if this is far nearer, as where a sensor saturates. */
static void prediction_error(const Estimator *estimator, const Stage w, const double *parameters,
                             double *error) {
  double predicted[NX], observation[NY], as_measured[TASK_NX];
  model_dynamics(w, estimator->history->reference, parameters, predicted);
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
  lanes stage[NW], reference[NR + 1], parameters[NP + 1];
  for (int j = 0; j < NW; j++) stage[j] = splat(w[j]);
  for (int j = 0; j < NR; j++) reference[j] = splat(history->reference[j]);
  for (int j = 0; j < NP; j++) parameters[j] = splat(values[j]);
  model_jacobian_lanes(stage, reference, parameters, F);
  for (int at = 0; at < F_STORED; at++)
    if (!isfinite(F[at][0])) F[at][0] = 0;
}

/* Update each state's usual change, and the error that is no evidence. Returns `model_error`. */
static double take_scales(const Estimator *estimator, const Sample *sample, const Stage w,
                          const lanes *F, const double *error) {
  History *history = estimator->history;
  double total = 0;
  int moving = 0;
  UNROLL(i, TASK_NX) {
    double terms = fabs(estimator->slot->state[i]);
    UNROLL(j, NW)
      if (F_INDEX[i][j] >= 0)
        terms += fabs(F_AT(F, i, j, 0)) *
                 (fabs(w[j]) + (j < NX ? 0 : fabs(estimator->solver->controls[j - NX].neutral)));
    const double change = square(sample->change[i]);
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

/* Returns the model's error. */
static double compare_step(const Estimator *estimator, Sample *sample) {
  Stage w;
  lanes F[F_STORED + 1];
  double error[TASK_NX], parameters[NP + 1];
  memcpy(parameters, estimator->history->parameters, sizeof estimator->history->parameters);
  parameters[TASK_NP] = 1; /* any span */
  F[0] = splat(0);         /* in case the model stores none */
  last_stage(estimator, w);
  prediction_error(estimator, w, parameters, error);
  plant_difference(estimator->slot->state, estimator->history->state, sample->change);
  for (int i = 0; i < TASK_NX; i++)
    if (!(fabs(error[i]) < ABSENT && fabs(sample->change[i]) < ABSENT)) return 0;
  last_jacobian(estimator->history, w, parameters, F);
  const double model_error = take_scales(estimator, sample, w, F, error);
  if (!ADAPTS) return model_error;
  sample->valid = true;
  UNROLL(i, TASK_NX) {
    UNROLL(j, NU) sample->B[i][j] = F_AT(F, i, NX + j, 0);
    sample->response[i] = error[i] + effect(sample, i, w + NX);
  }
  adapt(estimator, F, error);
  return model_error;
}

/* Take in a slot's new measurement. `index` picks its history from those that are `shared`. */
static void update_estimate(const Estimator *shared, Slot *slot, int index) {
  Estimator estimator = *shared;
  History *history = estimator.history += index;
  estimator.slot = slot, estimator.estimate = &slot->estimate, estimator.clock = slot->clock;
  slot->model_error = 0;
  if (slot->clock > 0) {
    Sample *sample = sample_of(&estimator, 1);
    sample->valid = sample->surprising = false;
    if (slot->measured && history->measured) slot->model_error = compare_step(&estimator, sample);
  }
  history->measured = slot->measured;
  memcpy(history->state, slot->state, sizeof slot->state);
  memcpy(history->reference, reference_row(estimator.solver, slot, 0), sizeof history->reference);
  memcpy(history->parameters, slot->parameters, sizeof slot->parameters);
}
