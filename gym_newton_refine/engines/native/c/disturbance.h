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

static Offsets fit_offsets(const Window *window, const Sums *sums, const double *handicap, int i,
                           int n, int m) {
  Offsets best = {0, INFINITY, INFINITY};
  for (int k = 0; k < NOISES; k++) {
    const double *sum = sums->sum[k], *ones = window->noise[k].ones;
    const double older = m < n ? square(sum[n - 1] - sum[m - 1]) / (ones[n - 1] - ones[m - 1]) : 0;
    const double offset = sum[m - 1] / ones[m - 1], at_zero = sums->squares[k][n - 1] - older;
    const double misfit =
        handicap[k] * larger(at_zero - offset * sum[m - 1], 0) + floor_of(window, i, n);
    best.misfit_at_zero =
        smaller(best.misfit_at_zero, handicap[k] * larger(at_zero, 0) + floor_of(window, i, n));
    if (!(misfit < best.misfit)) continue;
    best.offset = offset;
    best.misfit = misfit;
  }
  return best;
}

/* State i's offset since it last shifted, and the evidence that this is not zero. */
static double challenge_offset(const Window *window, int i, double *offset) {
  Sums sums;
  for (int k = 0; k < NOISES; k++) {
    Series white;
    whiten(&window->noise[k], window->error[i], window->n, white);
    for (int t = 0; t < window->n; t++) {
      sums.squares[k][t] = (t ? sums.squares[k][t - 1] : 0) + square(white[t]);
      sums.sum[k][t] = (t ? sums.sum[k][t - 1] : 0) + white[t] * window->noise[k].one[t];
    }
  }
  double found = 0;
  for (int n = window->n, newest = n;; n = newest) {
    double handicap[NOISES];
    for (int k = 0; k < NOISES; k++) handicap[k] = pow(window->noise[k].volume[n - 1], 1.0 / n);
    const Offsets whole = fit_offsets(window, &sums, handicap, i, n, n);
    Offsets best = whole;
    for (int m = PERSISTENT; m < n; m++) {
      const Offsets split = fit_offsets(window, &sums, handicap, i, n, m);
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
  for (int i = 0; i < PLANT_NX; i++)
    if (estimate->disturbance[i]) return true;
  return false;
}

/* Whether a clear offset can be expected to last. One that swings to and fro, as from a wrong
 * constant of a pendulum, would mislead a plan. */
static bool is_steady(Slot *slot, int i, double offset) {
  History *history = &slot->history;
  if (!(offset * history->leaning[i] > 0)) {
    const double lasted = slot->clock - history->turned[i];
    if (history->leaning[i] && lasted > WINDOW / 2 && lasted < STEADY)
      history->steady_from[i] = slot->clock + WINDOW;
    history->leaning[i] = copysign(1, offset);
    history->turned[i] = slot->clock;
  }
  return slot->clock >= history->steady_from[i];
}

/* Returns the largest share of the evidence that a further disturbance would need. */
static double find_disturbance(Slot *slot, const Window *window) {
  Estimate *estimate = &slot->estimate;
  const double noticeable = is_disturbed(estimate) ? 0 : NOTICEABLE;
  double promise = 0;
  for (int i = 0; i < PLANT_NX && window->n > 1; i++) {
    double offset = 0;
    const double found = challenge_offset(window, i, &offset);
    bool clear = found > CALM;
    if (!estimate->disturbance[i]) {
      const double needed = estimate->corrected ? DISTURBED / 2 : DISTURBED;
      const double share = fabs(offset) > noticeable * window->floor[i] ? found / needed : 0;
      promise = larger(promise, share);
      clear = share > 1;
    }
    estimate->disturbance[i] = clear && is_steady(slot, i, offset) ? offset : 0;
  }
  return promise;
}

/* The change of control in the steady state that the disturbance leads to, where that is the one
 * whose states cost least. F = [A B] is the model's Jacobian, in its first lane. Returns whether it
 * is within the controls' ranges. */
static bool find_hold(const Solver *solver, const lanes *F, Estimate *estimate) {
  enum { SIZE = PLANT_NX + NU };
  memset(estimate->hold, 0, sizeof estimate->hold);
  if (!is_disturbed(estimate)) return true;
  double M[SIZE][SIZE] = {{0}}, shift[SIZE] = {0}, row[SIZE];
  for (int i = 0; i < PLANT_NX; i++) {
    for (int j = 0; j < SIZE; j++)
      row[j] = F_AT(F, i, j < PLANT_NX ? j : j - PLANT_NX + NX, 0) - (i == j);
    const StateCost *cost = &solver->state_costs[i];
    for (int j = 0; j < SIZE; j++) {
      shift[j] -= cost->to_go * row[j] * estimate->disturbance[i];
      for (int k = 0; k < SIZE; k++) M[j][k] += cost->to_go * row[j] * row[k];
    }
    M[i][i] += HOLD_PRICE * cost->stage;
  }
  for (int j = 0; j < SIZE; j++) M[j][j] = M[j][j] * (1 + square(HOLD_PRICE)) + 1 / HUGE_COST;
  solve_symmetric(SIZE, M, shift);
  bool within = true;
  for (int j = 0; j < NU; j++) {
    const double range = solver->controls[j].high - solver->controls[j].low;
    if (isfinite(shift[PLANT_NX + j])) estimate->hold[j] = clip(shift[PLANT_NX + j], -range, range);
    within &= range == 0 || fabs(estimate->hold[j]) < range;
  }
  return within;
}
