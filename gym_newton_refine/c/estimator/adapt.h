/* Decide when to examine the window, and what to adopt from it. */
#pragma once

#include "disturbance.h"
#include "guard.h"
#include "timing.h"

/* Whether a value is far beyond its running mean square, which it then joins, within reason. */
INLINE bool stands_out(double value, double floor, double steps, double outlier, double *usual) {
  const double bound = square(outlier) * (*usual + square(floor));
  const bool beyond = steps > SHORT_WINDOW && square(value) > bound;
  *usual += ((beyond ? bound : square(value)) - *usual) / smaller(steps, WINDOW);
  return beyond;
}

/* This runs at every step. Returns whether it is time to examine the window. */
static bool detect_change(const Estimator *estimator, Sample *sample, const double *error) {
  History *history = estimator->history;
  bool unexplained = is_mismatched(estimator), drifting = false;
  history->settled++;
  for (int i = 0; i < TASK_NX; i++) {
    const double left = error[i] - estimator->estimate->disturbance[i], floor = history->floor[i];
    history->error_sum[i] = left + SENSOR_ECHO * history->error_sum[i];
    unexplained |= fabs(left) > floor;
    if (stands_out(left, floor, history->settled, OUTLIER, &history->usual_error[i]))
      sample->surprising = true;
    drifting |= stands_out(history->error_sum[i], floor, history->settled, OUTLYING_SUM,
                           &history->usual_error_sum[i]);
  }
  return unexplained && (sample->surprising || drifting || estimator->clock >= history->due);
}

/* The estimate has changed to fit the window. What is older is no evidence any more. */
static void restart_window(const Estimator *estimator, Window *window) {
  History *history = estimator->history;
  history->since = estimator->clock - window->age[window->n - 1];
  history->settled = 0;
  for (int i = 0; i < TASK_NX; i++)
    history->error_sum[i] = history->offset_sign[i] = history->steady_from[i] = 0;
  for (int t = 0; t < window->n; t++) sample_of(estimator, window->age[t])->surprising = false;
  open_window(estimator, false, window);
}

static void adopt_timing(const Estimator *estimator, Window *window, const Timing *timing) {
  Estimate *estimate = estimator->estimate;
  estimate->delay = timing->delay;
  estimate->lag = timing->lag;
  lag_shares(timing->lag, &estimate->decay, &estimate->share);
  restart_window(estimator, window);
}

/* Adopt what explains the window clearly better than the estimate. Returns the largest
 * share of the evidence that an explanation needs, which is above 1 if one was adopted. */
static double examine(const Estimator *estimator, Window *window, bool may_fit) {
  Estimate *estimate = estimator->estimate;
  const bool trusted = !is_mismatched(estimator), may_scale = may_fit && window->n >= LEAST_FITTED;
  Timing timing = {0};
  Gains gains = {0};
  const double timed = may_fit ? fit_timing(estimator, window, &timing) : 0;
  double scaled = may_scale ? fit_gains(estimate, window, &gains) : 0;
  const ModelError hypothesis = best_hypothesis(estimator, window);
  const bool leads =
      hypothesis.evidence > larger(timed, hypothesis.kind == ERROR_KIND_TIME_STEP ? 0 : scaled);
  const double error_share = trusted && leads ? hypothesis.evidence / MISMATCH : 0;
  if (leads && hypothesis.evidence > MISMATCH) {
    estimator->history->hypothesis = hypothesis;
    if (trusted) restart_window(estimator, window);
    return error_share;
  }
  /* A timing is easy to improve on, for as long as the window has the steps that showed it. */
  const bool fresh =
      trusted && estimator->clock <= estimator->history->fresh_until && window->n == window->count;
  const double needed = fresh ? FURTHER_EVIDENCE : FIRST_EVIDENCE;
  const double timing_share = !leads && (fresh || timing.clear) ? timed / needed : 0;
  if (timing_share > 1) {
    adopt_timing(estimator, window, &timing);
    if (!fresh) estimator->history->fresh_until = estimator->history->since + WINDOW;
    if (may_scale) scaled = fit_gains(estimate, window, &gains);
  }
  const double gain_share = gains.clear ? scaled / FIRST_EVIDENCE : 0;
  if (gain_share > 1) {
    set_gains(estimate, window, gains.gain);
    restart_window(estimator, window);
  }
  if (trusted && timing_share <= 1 && gain_share <= 1)
    estimator->history->hypothesis = unexplained(estimator, window);
  return larger(error_share, larger(timing_share, gain_share));
}

/* Examine the whole window; and then its newest part, for a fault that has just begun. Nothing is
 * fitted to a lone surprise. */
static double examine_window(const Estimator *estimator) {
  const Burst burst = latest_burst(estimator);
  Window window;
  open_window(estimator, false, &window);
  const double whole = window.n ? examine(estimator, &window, true) : 0;
  if (whole > 1 || is_mismatched(estimator) || (!burst.count && window.count <= SHORT_WINDOW))
    return whole;
  if (burst.count) open_window(estimator, true, &window);
  if (!truncate_window(&window, burst.count ? burst.onset : SHORT_WINDOW)) return whole;
  return larger(whole, examine(estimator, &window, burst.count != 1));
}

static void retest_hypothesis(const Estimator *estimator) {
  Window window;
  open_window(estimator, true, &window);
  for (int oldest = WINDOW; oldest >= SHORT_WINDOW; oldest /= 2) {
    if (!truncate_window(&window, oldest) ||
        !fits_again(estimator, &window, &estimator->history->hypothesis))
      continue;
    estimator->history->hypothesis = (ModelError){.kind = ERROR_KIND_NONE};
    restart_window(estimator, &window);
    return;
  }
}

static double follow_disturbance(const Estimator *estimator, const lanes *F) {
  Estimate *estimate = estimator->estimate;
  Window window;
  open_window(estimator, false, &window);
  if (is_disturbed(estimate))
    window.floor = estimator->history->least; /* it is awake for good reason */
  const double needed_share = find_disturbance(estimator, &window);
  if (find_hold(estimator, F, estimate)) {
    if (estimator->history->hypothesis.kind == ERROR_KIND_LOAD)
      estimator->history->hypothesis = (ModelError){.kind = ERROR_KIND_NONE};
  } else if (estimator->history->hypothesis.kind == ERROR_KIND_NONE) {
    estimator->history->hypothesis = impossible_load(estimator);
  }
  return needed_share;
}

static bool has_findings(const Estimate *estimate) {
  bool found = estimate->delay || estimate->lag || is_disturbed(estimate);
  for (int j = 0; j < NU; j++) found |= estimate->actuator_gain[j] != 1;
  return found;
}

/* The window is examined ever more rarely, unless something in it looks promising. */
static void adapt(const Estimator *estimator, const lanes *F, const double *error) {
  Estimate *estimate = estimator->estimate;
  History *history = estimator->history;
  const bool due = detect_change(estimator, sample_of(estimator, 1), error);
  double needed_share = due ? examine_window(estimator) : 0;
  if (estimator->history->hypothesis.kind != ERROR_KIND_NONE &&
      estimator->history->hypothesis.kind != ERROR_KIND_LOAD)
    retest_hypothesis(estimator);
  if (is_disturbed(estimate))
    follow_disturbance(estimator, F);
  else if (due)
    needed_share = larger(needed_share, follow_disturbance(estimator, F));
  if (due)
    history->due = estimator->clock +
                   (needed_share > PROMISING ? 1 : smaller(history->settled * BACK_OFF, WINDOW));
  estimate->corrected = estimate->corrected || has_findings(estimate);
  estimate->mismatch = is_mismatched(estimator);
}
