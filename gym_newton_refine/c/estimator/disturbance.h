/* Find the steady part of each state's error, and the control that holds it off. */
#pragma once

#include "gains.h"

/* State i's offset, and the evidence that it is not zero. The offset only counts as far as its
 * trend lets it last: one that swings, as from a wrong constant of a pendulum, misleads a plan. */
static double fit_offset(const Window *window, int i, double *offset) {
  const int n = window->n;
  const double floor = floor_of(window, i, n);
  double misfit = INFINITY, at_zero = INFINITY;
  Series ages, white, ramp;
  for (int t = 0; t < n; t++) ages[t] = window->age[t];
  for (const Noise *noise = window->noise; noise < window->noise + NOISES; noise++) {
    const double *one = noise->whitened_constant, ones = noise->constant_squares;
    whiten(noise, window->error[i], n, white);
    const double squares = dot(white, white, n), mean = dot(white, one, n) / ones;
    const double left = larger(squares - square(mean) * ones, 0);
    at_zero = smaller(at_zero, noise->likelihood_scale[0] * squares + floor);
    if (!(noise->likelihood_scale[0] * left + floor < (1 - TIE) * misfit)) continue;
    misfit = noise->likelihood_scale[0] * left + floor;
    whiten(noise, ages, n, ramp);
    const double centre = dot(ramp, one, n) / ones;
    const double spread = dot(ramp, ramp, n) - square(centre) * ones;
    const double by_trend = square(dot(white, ramp, n) - centre * mean * ones) / spread;
    const double by_chance = PARAMETER_PRICE * (left - by_trend) / larger(n - 2, 1);
    const double fading = larger(by_trend - by_chance, 0) / spread * square(LASTING);
    *offset = mean * larger(1 - fading / (square(mean) + TINY), 0);
  }
  return (n - 1) * log(at_zero / misfit);
}

INLINE bool is_disturbed(const Estimate *estimate) {
  for (int i = 0; i < TASK_NX; i++)
    if (estimate->disturbance[i]) return true;
  return false;
}

/* What the controls have added to state i in a step, beyond what they do at rest. */
static double mean_effect(const Estimator *estimator, const Window *window, int i) {
  double total = 0;
  for (int t = 0; t < window->n; t++)
    for (int a = 0; a < INPUTS; a++)
      total += window->sample[t]->B[i][a] *
               (inputs_of(window, t)[a] - estimator->solver->controls[a % NU].rest);
  return total / window->n;
}

/* Returns the largest share of the evidence that a further disturbance would need. While a control
 * stays on one side, a wrong gain looks like an offset, which would mislead the plan as soon as the
 * control turns. So an offset that a gain could explain has to last longer, unless the plant is
 * already known to answer late, and has no time to lose. */
static double find_disturbance(const Estimator *estimator, const Window *window) {
  Estimate *estimate = estimator->estimate;
  const double needed = estimate->corrected ? DISTURBED / 2 : DISTURBED;
  double needed_share = 0;
  const bool is_early = window->n < AVERAGED_STEPS && !is_late(estimate);
  for (int i = 0; i < TASK_NX && window->n > 1; i++) {
    if (!estimator->state_costs[i].is_pushed) continue;
    double offset = 0;
    const double found = fit_offset(window, i, &offset);
    const bool is_known = estimate->disturbance[i];
    if (is_early && !is_known && fabs(offset) < fabs(mean_effect(estimator, window, i))) offset = 0;
    if (!is_known && offset) needed_share = larger(needed_share, found / needed);
    estimate->disturbance[i] = found > (is_known ? PARAMETER_PRICE : needed) ? offset : 0;
  }
  return needed_share;
}

/* The change of control in the steady state that the disturbance leads to, where that is the one
 * whose states cost least. F = [A B] is the model's Jacobian, in its first lane. */
static void find_hold(const Estimator *estimator, const lanes *F, Estimate *estimate) {
  enum { SIZE = TASK_NX + NU };
  memset(estimate->hold, 0, sizeof estimate->hold);
  if (!is_disturbed(estimate)) return;
  double M[SIZE][SIZE] = {{0}}, shift[SIZE] = {0}, row[SIZE];
  for (int i = 0; i < TASK_NX; i++) {
    for (int j = 0; j < SIZE; j++)
      row[j] = F_AT(F, i, j < TASK_NX ? j : j - TASK_NX + NX, 0) - (i == j);
    const StateCost *cost = &estimator->state_costs[i];
    for (int j = 0; j < SIZE; j++) {
      shift[j] -= cost->to_go * row[j] * estimate->disturbance[i] / estimate->pace[i];
      for (int k = 0; k < SIZE; k++) M[j][k] += cost->to_go * row[j] * row[k];
    }
    M[i][i] += HOLD_PRICE * cost->stage;
  }
  for (int j = 0; j < SIZE; j++) M[j][j] = M[j][j] * (1 + square(HOLD_PRICE)) + TINY;
  solve_symmetric(SIZE, M, shift);
  for (int j = 0; j < NU; j++) {
    const double range = estimator->solver->controls[j].high - estimator->solver->controls[j].low;
    if (isfinite(shift[TASK_NX + j])) estimate->hold[j] = clip(shift[TASK_NX + j], -range, range);
  }
}
