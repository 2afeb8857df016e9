/* Find the steady part of each state's error, and the control that holds it off. */
#pragma once

#include "gains.h"

/* A state's whitened errors, summed up to each step: their squares, and their products with one. */
typedef struct {
  Series squares[NOISES], sum[NOISES];
} Sums;

/* How well n errors are explained by one offset for the newest m, and another for the others. */
typedef struct {
  double offset, misfit;
  double misfit_at_zero; /* if the newest have none */
} Offsets;

static Offsets fit_offsets(const Window *window, const Sums *sums, const double *likelihood_scale,
                           int i, int n, int m) {
  Offsets best = {0, INFINITY, INFINITY};
  for (int k = 0; k < NOISES; k++) {
    const double *sum = sums->sum[k], *constant_squares = window->noise[k].constant_squares;
    const double older = m < n ? square(sum[n - 1] - sum[m - 1]) /
                                     (constant_squares[n - 1] - constant_squares[m - 1])
                               : 0;
    const double offset = sum[m - 1] / constant_squares[m - 1],
                 at_zero = sums->squares[k][n - 1] - older;
    const double misfit =
        likelihood_scale[k] * larger(at_zero - offset * sum[m - 1], 0) + floor_of(window, i, n);
    best.misfit_at_zero = smaller(
        best.misfit_at_zero, likelihood_scale[k] * larger(at_zero, 0) + floor_of(window, i, n));
    if (!(misfit < best.misfit)) continue;
    best.offset = offset;
    best.misfit = misfit;
  }
  return best;
}

/* State i's offset since it last shifted, and the evidence that this is not zero. */
static double fit_offset(const Window *window, int i, double *offset) {
  Sums sums;
  for (int k = 0; k < NOISES; k++) {
    Series white;
    whiten(&window->noise[k], window->error[i], window->n, white);
    for (int t = 0; t < window->n; t++) {
      sums.squares[k][t] = (t ? sums.squares[k][t - 1] : 0) + square(white[t]);
      sums.sum[k][t] =
          (t ? sums.sum[k][t - 1] : 0) + white[t] * window->noise[k].whitened_constant[t];
    }
  }
  double found = 0;
  for (int n = window->n, newest = n;; n = newest) {
    double likelihood_scale[NOISES];
    for (int k = 0; k < NOISES; k++)
      likelihood_scale[k] = pow(window->noise[k].determinant[n - 1], 1.0 / n);
    const Offsets whole = fit_offsets(window, &sums, likelihood_scale, i, n, n);
    Offsets best = whole;
    for (int m = PERSISTENT; m < n; m++) {
      const Offsets split = fit_offsets(window, &sums, likelihood_scale, i, n, m);
      if (!(split.misfit < (1 - TIE) * best.misfit)) continue;
      best = split;
      newest = m;
    }
    const bool shifted = (n - 2) * log(whole.misfit / best.misfit) > SHIFTED;
    if (!shifted && n < window->n) return found;
    if (!shifted) best = whole;
    *offset = best.offset;
    found = (n - 1 - shifted) * log(best.misfit_at_zero / best.misfit);
    if (!shifted) return found;
  }
}

INLINE bool is_disturbed(const Estimate *estimate) {
  for (int i = 0; i < TASK_NX; i++)
    if (estimate->disturbance[i]) return true;
  return false;
}

/* Whether a clear offset can be expected to last. One that swings to and fro, as from a wrong
 * constant of a pendulum, would mislead a plan. */
static bool is_steady(const Estimator *estimator, int i, double offset) {
  History *history = estimator->history;
  if (!(offset * history->offset_sign[i] > 0)) {
    const double lasted = estimator->clock - history->sign_since[i];
    if (history->offset_sign[i] && lasted > WINDOW / 2 && lasted < STEADY)
      history->steady_from[i] = estimator->clock + WINDOW;
    history->offset_sign[i] = copysign(1, offset);
    history->sign_since[i] = estimator->clock;
  }
  return estimator->clock >= history->steady_from[i];
}

/* Returns the largest share of the evidence that a further disturbance would need. */
static double find_disturbance(const Estimator *estimator, const Window *window) {
  Estimate *estimate = estimator->estimate;
  const double noticeable = is_disturbed(estimate) ? 0 : NOTICEABLE;
  double needed_share = 0;
  for (int i = 0; i < TASK_NX && window->n > 1; i++) {
    double offset = 0;
    const double found = fit_offset(window, i, &offset);
    bool clear = found > KEPT_EVIDENCE;
    if (!estimate->disturbance[i]) {
      const double needed = estimate->corrected ? DISTURBED / 2 : DISTURBED;
      const double share = fabs(offset) > noticeable * window->floor[i] ? found / needed : 0;
      needed_share = larger(needed_share, share);
      clear = share > 1;
    }
    estimate->disturbance[i] = clear && is_steady(estimator, i, offset) ? offset : 0;
  }
  return needed_share;
}

/* The change of control in the steady state that the disturbance leads to, where that is the one
 * whose states cost least. F = [A B] is the model's Jacobian, in its first lane. Returns whether it
 * is within the controls' ranges. */
static bool find_hold(const Estimator *estimator, const lanes *F, Estimate *estimate) {
  enum { SIZE = TASK_NX + NU };
  memset(estimate->hold, 0, sizeof estimate->hold);
  if (!is_disturbed(estimate)) return true;
  double M[SIZE][SIZE] = {{0}}, shift[SIZE] = {0}, row[SIZE];
  for (int i = 0; i < TASK_NX; i++) {
    for (int j = 0; j < SIZE; j++)
      row[j] = F_AT(F, i, j < TASK_NX ? j : j - TASK_NX + NX, 0) - (i == j);
    const StateCost *cost = &estimator->state_costs[i];
    for (int j = 0; j < SIZE; j++) {
      shift[j] -= cost->to_go * row[j] * estimate->disturbance[i];
      for (int k = 0; k < SIZE; k++) M[j][k] += cost->to_go * row[j] * row[k];
    }
    M[i][i] += HOLD_PRICE * cost->stage;
  }
  for (int j = 0; j < SIZE; j++) M[j][j] = M[j][j] * (1 + square(HOLD_PRICE)) + TINY;
  solve_symmetric(SIZE, M, shift);
  bool within = true;
  for (int j = 0; j < NU; j++) {
    const double range = estimator->solver->controls[j].high - estimator->solver->controls[j].low;
    if (isfinite(shift[TASK_NX + j])) estimate->hold[j] = clip(shift[TASK_NX + j], -range, range);
    within &= range == 0 || fabs(estimate->hold[j]) < range;
  }
  return within;
}
