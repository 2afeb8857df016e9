/* How far to trust the plan: by how smooth its corrections are, and by how well it predicts. */
#pragma once

#include "history.h"

INLINE void average(double *mean, double value, double steps) {
  *mean += (value - *mean) / smaller(steps, AVERAGED_STEPS);
}

/* The mean square of the correction's jumps that errors account for, in half ranges. */
INLINE double chatter(const Record *record) { return smaller(record->jump, record->reaction); }

/* Where the plan's gain is too high for the plant, its correction jumps from step to step in answer
 * to errors. A jump that the model had foreseen does not count. */
static double trust_by_smoothness(const Estimator *estimator, const lanes *F,
                                  const double *update) {
  const Slot *slot = estimator->slot;
  Record *record = &estimator->history->record;
  double miss[TASK_NX], next[TASK_NX], size = 0, jump = 0, reaction = 0;
  memcpy(miss, update, sizeof miss);
  for (int k = 0; k < estimator->estimate->delay; k++) {
    transition(F, miss, next);
    memcpy(miss, next, sizeof miss);
  }
  for (int j = 0; j < NU; j++) {
    const double weight = 1 / (NU * square(estimator->solver->controls[j].scale));
    size += weight * square(slot->correction[j]);
    jump += weight * square(slot->correction[j] - record->last_correction[j]);
    reaction += weight * square(dot(slot->feedback[j], miss, TASK_NX));
  }
  const double steps = estimator->history->informed;
  average(&record->size, size, estimator->clock);
  average(&record->jump, jump, steps);
  average(&record->reaction, smaller(4 * reaction, 4), steps); /* a jump and its return */
  const double share = chatter(record) / (record->size + square(SLIGHT));
  const double regrown = record->smooth_trust + (1 - record->smooth_trust) / AVERAGED_STEPS;
  return record->smooth_trust = smaller(exp(-JUMPINESS * share), steps > 1 ? regrown : 1);
}

/* Predictions are judged along CHANNELS: each state, and each control's feedback on the state. */
INLINE void add_controls(const Slot *slot, double values[CHANNELS]) {
  for (int j = 0; j < NU; j++) values[TASK_NX + j] = dot(slot->feedback[j], values, TASK_NX);
}

/* The same for variances, as if the states were independent. */
INLINE void add_control_variances(const Slot *slot, double variances[CHANNELS]) {
  for (int j = 0; j < NU; j++) {
    variances[TASK_NX + j] = 0;
    for (int i = 0; i < TASK_NX; i++)
      variances[TASK_NX + j] += square(slot->feedback[j][i]) * variances[i];
  }
}

/* Leaky sums of the error e and of the predicted change p, which keep noise out; and the sums of
 * their products. */
typedef struct {
  double e[CHANNELS], p[CHANNELS];
  Moments sums;
} Comparison;

INLINE void compare(Comparison *c, int i, double error, double change, double kept) {
  const double e = c->e[i] = (1 - 1.0 / QUICK_STEPS) * c->e[i] + error;
  const double p = c->p[i] = (1 - 1.0 / QUICK_STEPS) * c->p[i] + change - error;
  c->sums.ee[i] = kept * c->sums.ee[i] + e * e;
  c->sums.ep[i] = kept * c->sums.ep[i] + e * p;
  c->sums.pp[i] = kept * c->sums.pp[i] + p * p;
}

/* Note the worst channel's shortfall, in units of `tolerated`. trust.py explains the terms. */
static void judge(const Estimator *estimator, const Moments *m, double steps, int fitted,
                  double tolerated) {
  Record *record = &estimator->history->record;
  double least[CHANNELS], harmless[CHANNELS];
  for (int i = 0; i < TASK_NX; i++) {
    least[i] = square(WINDOW * estimator->history->least[i]);
    harmless[i] = steps * estimator->state_costs[i].harmless;
  }
  add_control_variances(estimator->slot, least);
  add_control_variances(estimator->slot, harmless);
  for (int i = 0; i < CHANNELS; i++) {
    const double ee = m->ee[i], ep = m->ep[i], pp = m->pp[i], left = larger(ee * pp - ep * ep, 0);
    const double chance = smaller(sqrt(left / larger(steps - 1, 1)), MOST_CHANCE * harmless[i]);
    const double sure = larger(fabs(ep) - chance, 0), motion = pp + ep + ee / 2 + least[i] + TINY;
    const double shortfall = sure * (1 + (ep > 0) * smaller(sure / (pp + TINY), 1)) / tolerated;
    if (!(shortfall > record->worst * motion)) continue;
    const double p_value = pow(left / (ee * pp + TINY), larger(steps - fitted, 0) / 2);
    const double excuse =
        i < TASK_NX ? smaller(p_value / SIGNIFICANT, 1) * estimator->estimate->steady_trust : 1;
    const double ratio = shortfall / (motion + excuse * harmless[i]);
    if (ratio > record->worst) record->worst = ratio, record->worst_channel = i;
  }
}

/* Go through the window from its oldest step, as it is and about its means. Returns its steps. */
static int compare_window(const Estimator *estimator, Comparison *newest, Comparison *centred) {
  const Estimate *estimate = estimator->estimate;
  double delivered[WINDOW * NU], felt[WINDOW * NU], error[CHANNELS], change[CHANNELS];
  double mean_error[CHANNELS] = {0}, mean_change[CHANNELS] = {0};
  int count = 0;
  deliver(estimator->slot, delivered);
  apply_gains(estimate, delivered, WINDOW, felt);
  for (int age = smaller(OLDEST, estimator->clock - estimator->history->since); age > 0; age--) {
    const Sample *sample = sample_of(estimator, age);
    if (!sample->valid || is_impact(estimator, age)) continue;
    const double share = 1.0 / ++count, *inputs = felt + (age - 1) * NU;
    for (int i = 0; i < TASK_NX; i++) {
      error[i] = sample->response[i] - effect(sample, i, inputs) - estimate->disturbance[i];
      change[i] = sample->change[i];
    }
    add_controls(estimator->slot, error);
    add_controls(estimator->slot, change);
    for (int i = 0; i < CHANNELS; i++) {
      mean_error[i] += share * (error[i] - mean_error[i]);
      mean_change[i] += share * (change[i] - mean_change[i]);
      compare(newest, i, error[i], change[i], 1 - 2.0 / AVERAGED_STEPS);
      compare(centred, i, error[i] - mean_error[i], change[i] - mean_change[i], 1);
    }
  }
  return count;
}

/* The newest steps show a gross error at once. A disturbance can hide one from those, so the window
 * also counts about its means, and is remembered for when the state moves steadily: the longer, the
 * longer the trust has been low. A timing that has just been found is spared that at first. */
static double trust_by_prediction(const Estimator *estimator) {
  History *history = estimator->history;
  Record *record = &history->record;
  Moments *lasting = &record->lasting;
  Comparison newest = {0}, centred = {0};
  const int count = compare_window(estimator, &newest, &centred);
  const double memory = smaller(history->settled + 1, larger(AVERAGED_STEPS, record->low_steps));
  for (int i = 0; i < CHANNELS; i++) {
    lasting->ee[i] += (centred.sums.ee[i] - lasting->ee[i]) / memory;
    lasting->ep[i] += (centred.sums.ep[i] - lasting->ep[i]) / memory;
    lasting->pp[i] += (centred.sums.pp[i] - lasting->pp[i]) / memory;
  }
  record->worst = 0;
  judge(estimator, &newest.sums, smaller(count, AVERAGED_STEPS / 2), 1, GROSS_SHORTFALL);
  if (count >= AVERAGED_STEPS || !is_on_probation(estimator))
    judge(estimator, lasting, count, 2,
          LASTING_SHORTFALL * (is_late(estimator->estimate) ? LENIENCE : 1));
  return exp(-square(square(record->worst)));
}

/* This runs at every step. */
static void follow_correction(const Estimator *estimator) {
  for (int j = 0; j < NU; j++) {
    const double correction = estimator->slot->correction[j];
    average(&estimator->estimate->steady_correction[j], correction, estimator->clock);
    estimator->history->record.last_correction[j] = correction;
  }
}

static void set_trust(const Estimator *estimator, double trust) {
  Estimate *estimate = estimator->estimate;
  Record *record = &estimator->history->record;
  if (is_late(estimate) && !estimate->mismatch) trust = larger(trust, estimate->trust / LENIENCE);
  estimate->trust = trust > 1 - SLIGHT ? 1 : trust >= 0 ? trust : 0;
  estimate->steady_trust = smaller(STEADY_TRUST * estimate->trust, 1);
  const double calm = estimate->trust < 1 ? exp(-square(chatter(record) / square(WILD))) : 1;
  estimate->limit_trust = larger(estimate->trust, calm * estimate->steady_trust);
  const bool is_low = estimate->trust < (estimate->mismatch ? 1.0 / STEADY_TRUST : LOW_TRUST);
  record->low_steps = is_low && estimator->clock > PERSISTENT ? record->low_steps + 1 : 0;
  estimate->mismatch = record->low_steps >= SHORT_WINDOW;
  if (estimate->mismatch) /* so that the trust comes back by degrees */
    record->smooth_trust = smaller(record->smooth_trust, 1 / STEADY_TRUST);
}
