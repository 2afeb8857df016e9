/* Find the delay and the lag: try each pair on the window, LANES lags at a time. */
#pragma once

#include "window.h"

typedef struct {
  double delay, lag;
  double misfit[TASK_NX];
  bool clear; /* whether some state leaves no doubt that it beats the estimate's */
} Timing;

INLINE void lag_shares(double lag, double *decay, double *share) {
  const double closed = lag > 0 ? -expm1(-1 / lag) : 1;
  *decay = 1 - closed;
  *share = closed * lag;
}

/* The part of each error that no timing changes, whitened. A state's error is this, less the effect
 * of the delivered control's distance from `pivot`. */
typedef struct {
  double pivot[NU];
  Series rest[TASK_NX][NOISES];
  double sum[TASK_NX][NOISES], squares[TASK_NX][NOISES];
} Fixed;

static void fix_samples(const Estimator *estimator, const Window *window, Fixed *fixed) {
  const int n = window->n;
  double effective[NU];
  for (int j = 0; j < NU; j++) {
    fixed->pivot[j] = 0;
    for (int t = 0; t < n; t++) fixed->pivot[j] += sent(estimator->slot, window->age[t])[j] / n;
    effective[j] =
        estimator->estimate->actuator_gain[j] * fixed->pivot[j] + estimator->estimate->bias[j];
  }
  for (int i = 0; i < TASK_NX; i++) {
    Series rest;
    for (int t = 0; t < n; t++)
      rest[t] = window->sample[t]->response[i] - effect(window->sample[t], i, effective);
    for (int k = 0; k < NOISES; k++) {
      whiten(&window->noise[k], rest, n, fixed->rest[i][k]);
      fixed->sum[i][k] = dot(fixed->rest[i][k], window->noise[k].whitened_constant, n);
      fixed->squares[i][k] = dot(fixed->rest[i][k], fixed->rest[i][k], n);
    }
  }
}

/* The effective control's distance from the pivot's, for each lane's lag and no delay, by age. */
static void filter_commands(const Estimator *estimator, const Fixed *fixed, const double *lags,
                            lanes moves[SENT + 1][NU]) {
  lanes decay, share, level[NU];
  EACH_LANE(l) {
    double lane_decay, lane_share;
    lag_shares(lags[l], &lane_decay, &lane_share);
    decay[l] = lane_decay;
    share[l] = lane_share;
  }
  for (int j = 0; j < NU; j++) level[j] = splat(estimator->slot->commands.old_level[j]);
  for (int age = SENT; age > 0; age--) {
    const double *u = sent(estimator->slot, age);
    for (int j = 0; j < NU; j++) {
      const lanes gap = level[j] - u[j];
      moves[age][j] =
          estimator->estimate->actuator_gain[j] * (u[j] - fixed->pivot[j] + share * gap);
      level[j] = u[j] + decay * gap;
    }
  }
}

/* A state's misfit, once it has its own best offset and gain. So neither a disturbance nor a wrong
 * mass can pass for a lag, or hide one. */
static lanes timing_misfit(const Window *window, const Fixed *fixed, lanes moves[][NU], int i) {
  const int n = window->n;
  lanes carried[NOISES] = {0}, sum[NOISES] = {0}, squares[NOISES] = {0}, products[NOISES] = {0};
  for (int t = 0; t < n; t++) {
    lanes moved = {0};
    for (int j = 0; j < NU; j++) moved += window->sample[t]->B[i][j] * moves[window->age[t]][j];
    ALWAYS_UNROLL(k, NOISES) {
      const Noise *noise = &window->noise[k];
      carried[k] = moved + noise->carry[t] * carried[k];
      const lanes white = noise->scale[t] * carried[k];
      sum[k] += white * noise->whitened_constant[t];
      squares[k] += white * white;
      products[k] += white * fixed->rest[i][k][t];
    }
  }
  lanes least = splat(INFINITY);
  ALWAYS_UNROLL(k, NOISES) {
    const double weight = 1 / (window->noise[k].constant_squares[n - 1] + RIDGE);
    const lanes offset = fixed->sum[i][k] - sum[k];
    const lanes errors =
        fixed->squares[i][k] - 2 * products[k] + squares[k] - weight * offset * offset;
    const lanes along = products[k] - squares[k] - weight * offset * sum[k];
    const lanes spread = squares[k] * (1 + RIDGE / n) - weight * sum[k] * sum[k] + TINY;
    const lanes change =
        at_most(at_least(along / spread, splat(LEAST_GAIN - 1)), splat(MOST_GAIN - 1));
    const lanes left = at_least(errors - change * (2 * along - change * spread), splat(0));
    least = at_most(least, window->noise[k].likelihood_scale[1] * left);
  }
  return least + floor_of(window, i, n);
}

/* Try the delays from `first` to `last` with each of the lags, and keep the best so far. A lag has
 * to earn its place, and a tie goes to the earlier. */
static void try_timings(const Estimator *estimator, const Window *window, const Fixed *fixed,
                        int first, int last, const double *lags, int count, Timing *best) {
  const double price = exp(LAG_PRICE / window->n);
  lanes moves[SENT + 1][NU], misfits[TASK_NX];
  for (int block = 0; block < count; block += LANES) {
    filter_commands(estimator, fixed, lags + block, moves);
    for (int delay = first; delay <= last; delay++) {
      for (int i = 0; i < TASK_NX; i++) misfits[i] = timing_misfit(window, fixed, moves + delay, i);
      EACH_LANE(l) {
        double ratio = (lags[block + l] ? price : 1) / (best->lag ? price : 1);
        for (int i = 0; i < TASK_NX; i++) ratio *= misfits[i][l] / best->misfit[i];
        if (!(ratio < 1 - TIE)) continue;
        *best = (Timing){.delay = delay, .lag = lags[block + l]};
        for (int i = 0; i < TASK_NX; i++) best->misfit[i] = misfits[i][l];
      }
    }
  }
}

/* The best timing for the window, and the evidence that it beats the estimate's. */
static double fit_timing(const Estimator *estimator, const Window *window, Timing *best) {
  const Estimate *estimate = estimator->estimate;
  const double ratio = pow(LONGEST_LAG / SHORTEST_LAG, 1.0 / (LAGS - 2));
  double lags[LAGS];
  Fixed fixed;
  fix_samples(estimator, window, &fixed);
  for (int l = 0; l < LAGS; l++) lags[l] = estimate->lag;
  Timing current = {.lag = estimate->lag};
  for (int i = 0; i < TASK_NX; i++) current.misfit[i] = INFINITY;
  try_timings(estimator, window, &fixed, estimate->delay, estimate->delay, lags, LANES, &current);
  *best = current;

  for (int l = 0; l < LAGS && !estimator->known_lag; l++)
    lags[l] = l < 2 ? l * SHORTEST_LAG : ratio * lags[l - 1];
  const int first = estimator->known_delay ? estimate->delay : 0;
  const int last = estimator->known_delay ? estimate->delay : LONGEST_DELAY;
  try_timings(estimator, window, &fixed, first, last, lags, estimator->known_lag ? LANES : LAGS,
              best);
  if (!estimator->known_lag && best->lag > 0) {
    const double finer = pow(ratio, 2.0 / LAGS);
    for (int l = 0; l < LAGS; l++) lags[l] = l ? finer * lags[l - 1] : best->lag / ratio;
    for (int l = 0; l < LAGS; l++) lags[l] = clip(lags[l], SHORTEST_LAG, LONGEST_LAG);
    try_timings(estimator, window, &fixed, best->delay, best->delay, lags, LAGS, best);
  }
  const double steps = larger(window->n - 2, (window->n + 1) / 2.0); /* less what was fitted */
  /* Where a sign is wrong, any timing gains a little by blurring the controls. */
  const double factor = is_mismatched(estimator) ? CLEARER_UNDER_GUARD : CLEARER_TIMING;
  for (int i = 0; i < TASK_NX && !best->clear; i++)
    best->clear = is_clearer(window, i, best->misfit[i], current.misfit[i], factor);
  return evidence(best->misfit, current.misfit, steps);
}
