/* Compare each step with the model's prediction of it. Only the plain model runs this.
 * engines/estimator/ is the same in Python, and docs/hardware.md explains it. */
#pragma once

#include "dynamics.h"
#include "history.h"

/* The change of the plant's state from `origin` to `x`. */
static void plant_difference(const double *x, const double *origin, double *difference) {
  double padded[2][NX] = {{0}}, whole[NX];
  memcpy(padded[0], x, sizeof(double) * PLANT_NX);
  memcpy(padded[1], origin, sizeof(double) * PLANT_NX);
  dynamics_difference(padded[0], padded[1], whole);
  memcpy(difference, whole, sizeof(double) * PLANT_NX);
}

/* The last step's state, with the control that the plant is thought to have felt. Inlined, its
 * table would stay on the stack beneath the estimator's, which are the deepest. */
static __attribute__((noinline)) void last_stage(const Slot *slot, Stage w) {
  double delivered[WINDOW][NU];
  memcpy(delivered[0], sent(slot, 1), sizeof delivered[0]);
  if (slot->estimate.corrected) deliver(slot, delivered);
  memset(w, 0, sizeof(Stage));
  memcpy(w, slot->history.state, sizeof slot->state);
  for (int j = 0; j < NU; j++)
    w[NX + j] = slot->estimate.gain[j] * delivered[0][j] + slot->estimate.bias[j];
}

/* How far the measured state is from where the model says that w leads; or from how that would be
 * measured, if this is far nearer, as where a sensor saturates. */
static void prediction_error(const Solver *solver, const Slot *slot, const Stage w, double *error) {
  double predicted[NX], observation[NY], as_measured[PLANT_NX];
  dynamics_step(w, slot->history.reference, slot->history.parameters, predicted);
  plant_difference(slot->state, predicted, error);
  if (slot->state_given) return;
  model_observation(predicted, reference_row(solver, (int64_t)slot->clock), slot->parameters,
                    observation);
  model_state(observation, predicted);
  plant_difference(slot->state, predicted, as_measured);
  for (int i = 0; i < PLANT_NX; i++)
    if (fabs(as_measured[i]) < SIZEABLE * fabs(error[i])) error[i] = as_measured[i];
}

static void last_jacobian(const History *history, const Stage w, lanes *F) {
  lanes stage[NW], reference[NR + 1], parameters[NP + 1];
  for (int j = 0; j < NW; j++) stage[j] = splat(w[j]);
  for (int j = 0; j < NR; j++) reference[j] = splat(history->reference[j]);
  for (int j = 0; j < PLANT_NP; j++) parameters[j] = splat(history->parameters[j]);
  dynamics_jacobian_lanes(stage, reference, parameters, F);
  for (int at = 0; at < F_STORED; at++)
    if (!isfinite(F[at][0])) F[at][0] = 0;
}

/* Update each state's usual change, and the error that is no evidence. Returns the model's error.
 */
static double take_scales(const Solver *solver, Slot *slot, const Sample *sample, const Stage w,
                          const lanes *F, const double *error) {
  History *history = &slot->history;
  double total = 0;
  int moving = 0;
  UNROLL(i, PLANT_NX) {
    double terms = fabs(slot->state[i]);
    UNROLL(j, NW)
      if (F_INDEX[i][j] >= 0)
        terms += fabs(F_AT(F, i, j, 0)) *
                 (fabs(w[j]) + (j < NX ? 0 : fabs(solver->controls[j - NX].neutral)));
    const double change = square(sample->change[i]);
    history->motion[i] += (change - history->motion[i]) / smaller(slot->clock, MEMORY);
    history->peak[i] = larger(history->peak[i], history->motion[i]);
    const double usual = sqrt(history->motion[i]),
                 least = RESIDUE * sqrt(history->peak[i]) + ROUNDING * terms;
    history->least[i] = least;
    history->floor[i] = larger(SLIGHT * usual, least);
    const double left = fabs(error[i] - slot->estimate.disturbance[i]);
    if (larger(usual, left) <= least) continue;
    total += square(left / larger(usual, least / SLIGHT + left / LARGEST_ERROR));
    moving++;
  }
  return moving ? sqrt(total / moving) : 0;
}

static void learn_from_step(const Solver *solver, Slot *slot, Sample *sample) {
  Stage w;
  lanes F[F_STORED + 1];
  double error[PLANT_NX];
  F[0] = splat(0); /* in case the model stores none */
  last_stage(slot, w);
  prediction_error(solver, slot, w, error);
  plant_difference(slot->state, slot->history.state, sample->change);
  for (int i = 0; i < PLANT_NX; i++)
    if (!(fabs(error[i]) < ABSENT && fabs(sample->change[i]) < ABSENT)) return;
  last_jacobian(&slot->history, w, F);
  slot->model_error = take_scales(solver, slot, sample, w, F, error);
  if (!solver->adapt) return;
  sample->valid = true;
  UNROLL(i, PLANT_NX) {
    UNROLL(j, NU) sample->B[i][j] = F_AT(F, i, NX + j, 0);
    sample->response[i] = error[i] + effect(sample, i, w + NX);
  }
  solver->adapt(solver, slot, F, error);
}

/* Read the state, and any parameters, from the observation. */
static bool measure(Slot *slot) {
  if (!all_finite(slot->observation, NY)) return false;
  double parameters[PLANT_NP + 1];
  if (!slot->state_given) model_state(slot->observation, slot->state);
  model_parameters(slot->observation, slot->parameters, parameters);
  memcpy(slot->parameters, parameters, sizeof slot->parameters);
  return all_finite(slot->state, PLANT_NX);
}

/* Take in the last action and the measurement that followed it. */
static void learn(const Solver *solver, Slot *slot) {
  const bool measured = measure(slot);
  History *history = &slot->history;
  slot->model_error = 0;
  if (slot->clock > 0) {
    remember_command(solver, slot);
    sample_of(slot, 1)->valid = sample_of(slot, 1)->surprising = false;
    if (slot->scored && measured && history->measured)
      learn_from_step(solver, slot, sample_of(slot, 1));
  }
  history->measured = measured;
  memcpy(history->state, slot->state, sizeof slot->state);
  memcpy(history->reference, reference_row(solver, (int64_t)slot->clock),
         sizeof history->reference);
  memcpy(history->parameters, slot->parameters, sizeof slot->parameters);
}
