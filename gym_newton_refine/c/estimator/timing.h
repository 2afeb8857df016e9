/* Find the delay and the lag: try each pair on the window, LANES lags at a time. */
#pragma once

#include "window.h"

typedef struct {
  double delay, lag;
  double misfit[TASK_NX];
  bool clear;  /* whether some state leaves no doubt that it beats the estimate's */
  bool stands; /* likewise, for the timing that the estimate had before its last change */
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
  SLOPE rest[TASK_NX][NOISES][WINDOW]; /* an export has little stack */
  double sum[TASK_NX][NOISES], squares[TASK_NX][NOISES];
} Fixed;

static void fix_samples(const Estimator *estimator, const Window *window, Fixed *fixed) {
  const int n = window->n;
  double felt[INPUTS];
  for (int j = 0; j < NU; j++) {
    fixed->pivot[j] = 0;
    for (int t = 0; t < n; t++) fixed->pivot[j] += sent(estimator->slot, window->age[t])[j] / n;
  }
  for (int k = 0; k < TAPS; k++) apply_gains(estimator->estimate, fixed->pivot, 1, felt + k * NU);
  for (int i = 0; i < TASK_NX; i++) {
    Series rest, white;
    for (int t = 0; t < n; t++)
      rest[t] = window->sample[t]->response[i] - effect(window->sample[t], i, felt);
    for (int k = 0; k < NOISES; k++) {
      whiten(&window->noise[k], rest, n, white);
      for (int t = 0; t < n; t++) white[t] = fixed->rest[i][k][t] = white[t];
      fixed->sum[i][k] = dot(white, window->noise[k].whitened_constant, n);
      fixed->squares[i][k] = dot(white, white, n);
    }
  }
}

/* The felt control's distance from the pivot's, for each lane's lag and no delay, by age. */
static void filter_commands(const Estimator *estimator, const Fixed *fixed, const double *lags,
                            int oldest, lanes moves[SENT + 1][NU]) {
  lanes decay, share, level[NU];
  EACH_LANE(l) {
    double lane_decay, lane_share;
    lag_shares(lags[l], &lane_decay, &lane_share);
    decay[l] = lane_decay;
    share[l] = lane_share;
  }
  for (int j = 0; j < NU; j++) level[j] = splat(estimator->slot->commands.old_level[j]);
  for (int age = SENT; age > oldest; age--) {
    const double *u = sent(estimator->slot, age);
    for (int k = 0; k < NU; k++) level[k] = u[k] + decay * (level[k] - u[k]);
  }
  for (int age = oldest; age > 0; age--) {
    const double *u = sent(estimator->slot, age);
    for (int j = 0; j < NU; j++) moves[age][j] = splat(0);
    for (int k = 0; k < NU; k++) {
      const lanes gap = level[k] - u[k], move = u[k] - fixed->pivot[k] + share * gap;
      for (int j = 0; j < NU; j++) moves[age][j] += estimator->estimate->actuator_gain[j][k] * move;
      level[k] = u[k] + decay * gap;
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
    for (int j = 0; j < INPUTS; j++)
      moved += window->sample[t]->B[i][j] * moves[window->age[t] + j / NU][j % NU];
    ALWAYS_UNROLL(k, NOISES) {
      const Noise *noise = &window->noise[k];
      carried[k] = moved + noise->carry[t] * carried[k];
      const lanes white = noise->scale[t] * carried[k];
      sum[k] += white * noise->whitened_constant[t];
      squares[k] += white * white;
      products[k] += white * (double)fixed->rest[i][k][t];
    }
  }
  lanes least = splat(INFINITY);
  ALWAYS_UNROLL(k, NOISES) {
    const double weight = 1 / (window->noise[k].constant_squares + RIDGE);
    const lanes offset = fixed->sum[i][k] - sum[k];
    const lanes errors =
        fixed->squares[i][k] - 2 * products[k] + squares[k] - weight * offset * offset;
    const lanes along = products[k] - squares[k] - weight * offset * sum[k];
    const lanes spread = squares[k] * (1 + RIDGE / n) - weight * sum[k] * sum[k] + TINY;
    const lanes change =
        at_most(at_least(along / spread, splat(1 / MOST_GAIN - 1)), splat(MOST_GAIN - 1));
    const lanes left = at_least(errors - change * (2 * along - change * spread), splat(0));
    least = at_most(least, window->noise[k].likelihood_scale[1] * left);
  }
  return least + floor_of(window, i, n);
}

INLINE bool fits_better(const Timing *rival, const Timing *best) {
  double ratio = 1;
  for (int i = 0; i < TASK_NX; i++) ratio *= rival->misfit[i] / best->misfit[i];
  return ratio < 1 - TIE;
}

/* Try the delays from `first` to `last` with each of the lags. Keep the best so far without a lag
 * and with one, in that order. A tie goes to the earlier. */
static void try_timings(const Estimator *estimator, const Window *window, const Fixed *fixed,
                        int first, int last, const double *lags, int count, Timing best[2]) {
  lanes moves[SENT + 1][NU], misfits[TASK_NX];
  const int oldest = window->age[window->n - 1] + last + TAPS - 1;
  for (int block = 0; block < count; block += LANES) {
    filter_commands(estimator, fixed, lags + block, oldest, moves);
    for (int delay = first; delay <= last; delay++) {
      for (int i = 0; i < TASK_NX; i++) misfits[i] = timing_misfit(window, fixed, moves + delay, i);
      EACH_LANE(l) {
        Timing rival = {.delay = delay, .lag = lags[block + l]}, *kept = &best[rival.lag > 0];
        for (int i = 0; i < TASK_NX; i++) rival.misfit[i] = misfits[i][l];
        if (!kept->misfit[0] || fits_better(&rival, kept)) *kept = rival;
      }
    }
  }
}

/* The best of some delays, with one lag. */
static Timing best_delay(const Estimator *estimator, const Window *window, const Fixed *fixed,
                         int first, int last, double lag) {
  double lags[LANES];
  Timing best[2] = {0};
  EACH_LANE(l) lags[l] = lag;
  try_timings(estimator, window, fixed, first, last, lags, LANES, best);
  return best[lag > 0];
}

/* A plan that makes up for a lag has a far higher gain. So a lag must explain clearly more than a
 * whole delay does, which it does not where a delay jitters. */
static Timing best_delay_and_lag(const Estimator *estimator, const Window *window,
                                 const Fixed *fixed, int first, int last) {
  const double ratio = pow(LONGEST_LAG / SHORTEST_LAG, 1.0 / (LAGS - 2));
  const double finer = pow(ratio, 2.0 / LAGS);
  double lags[LAGS];
  Timing best[2] = {0}, *whole = &best[0], *lagged = &best[1];
  for (int l = 0; l < LAGS; l++) lags[l] = l < 2 ? l * SHORTEST_LAG : ratio * lags[l - 1];
  try_timings(estimator, window, fixed, first, last, lags, LAGS, best);
  if (!fits_better(lagged, whole)) return *whole;
  for (int l = 0; l < LAGS; l++) lags[l] = l ? finer * lags[l - 1] : lagged->lag / ratio;
  for (int l = 0; l < LAGS; l++) lags[l] = clip(lags[l], SHORTEST_LAG, LONGEST_LAG);
  try_timings(estimator, window, fixed, lagged->delay, lagged->delay, lags, LAGS, best);
  for (int i = 0; i < TASK_NX; i++)
    if (whole->misfit[i] > CLEARER * lagged->misfit[i]) return *lagged;
  return *whole;
}

/* Under a work limit, a long window is only tried with some delays. The next steps go on. */
static void choose_delays(const Estimator *estimator) {
  History *history = estimator->history;
  const double limit = estimator->slot->work_limit;
  history->last_delay = LONGEST_DELAY;
  if (!limit || estimator->known_delay) return;
  const double samples = clip(estimator->clock - history->since, 1, WINDOW);
  const double count = larger(floor(TRIED_PER_RECURSION * limit / samples), 1);
  history->last_delay = smaller(history->first_delay + count - 1, LONGEST_DELAY);
}

/* The best timing for the window, and the evidence that it beats the estimate's. */
static double fit_timing(const Estimator *estimator, const Window *window, Timing *best) {
  const Estimate *estimate = estimator->estimate;
  const History *history = estimator->history;
  const int delay = estimate->delay, old_delay = history->old_delay;
  const int first = estimator->known_delay ? delay : history->first_delay;
  const int last = estimator->known_delay ? delay : history->last_delay;
  Fixed fixed;
  fix_samples(estimator, window, &fixed);
  const Timing current = best_delay(estimator, window, &fixed, delay, delay, estimate->lag);
  const Timing old = best_delay(estimator, window, &fixed, old_delay, old_delay, history->old_lag);
  *best = estimator->known_lag ? best_delay(estimator, window, &fixed, first, last, estimate->lag)
                               : best_delay_and_lag(estimator, window, &fixed, first, last);
  if (!fits_better(best, &current)) *best = current;
  const double steps = larger(window->n - 2, (window->n + 1) / 2.0); /* less what was fitted */
  for (int i = 0; i < TASK_NX; i++) {
    best->clear |= is_clearer(window, i, best->misfit[i], current.misfit[i], 0);
    best->stands |= old.misfit[i] > needed_factor(window->n) * best->misfit[i];
  }
  return evidence(best->misfit, current.misfit, steps);
}
