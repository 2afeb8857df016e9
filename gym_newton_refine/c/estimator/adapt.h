/* Decide when to examine the window, and what to adopt from it. */
#pragma once

#include "disturbance.h"
#include "paces.h"
#include "timing.h"

/* This runs at every step. Returns whether it is time to examine the window. */
static bool detect_change(const Estimator *estimator, Sample *sample, const double *error) {
  History *history = estimator->history;
  bool unexplained = false;
  history->settled++;
  history->patience *= 1 - 1.0 / FORGIVING_STEPS;
  for (int i = 0; i < TASK_NX; i++) {
    const double left = fabs(error[i] - estimator->estimate->disturbance[i]);
    const double bound = history->settled > SHORT_WINDOW ? usual_bound(history, i) : INFINITY;
    unexplained |= left > history->floor[i];
    if (left > bound) sample->surprising = true;
    history->usual_error[i] += (square(smaller(left, bound)) - history->usual_error[i]) /
                               smaller(history->settled, WINDOW);
  }
  if (unexplained) history->alert_until = estimator->clock + WINDOW;
  return unexplained && (sample->surprising || estimator->clock >= history->due);
}

/* The estimate has changed to fit the window. What is older is no evidence any more. Nor do the
 * errors so far speak against the new estimate, unless others have failed lately. */
static void restart_window(const Estimator *estimator, Window *window) {
  History *history = estimator->history;
  history->since = estimator->clock - window->age[window->n - 1];
  history->settled = 0;
  if (history->patience < PERSISTENT && !estimator->estimate->mismatch) history->informed = 0;
  for (int t = 0; t < window->n; t++) sample_of(estimator, window->age[t])->surprising = false;
  open_window(estimator, false, window);
}

static void adopt_timing(const Estimator *estimator, Window *window, double delay, double lag) {
  Estimate *estimate = estimator->estimate;
  estimate->delay = delay;
  estimate->lag = lag;
  lag_shares(lag, &estimate->decay, &estimate->share);
  restart_window(estimator, window);
}

/* Returns the share of the evidence that the best timing needs, which is above 1 after a change.
 * On probation, a timing is easy to improve on, and is withdrawn if it was chance, as under a delay
 * that jitters. The next one then has to rest on twice as many steps. */
static double examine_timing(const Estimator *estimator, Window *window) {
  History *history = estimator->history;
  Timing best = {0};
  const bool probation = is_on_probation(estimator);
  if (!probation)
    history->old_delay = estimator->estimate->delay, history->old_lag = estimator->estimate->lag;
  const double found = fit_timing(estimator, window, &best);
  if (probation && !best.stands) {
    history->fresh_until = 0;
    history->patience = smaller(2 * larger(history->patience, window->n), OLDEST - SHORT_WINDOW);
    adopt_timing(estimator, window, history->old_delay, history->old_lag);
    return INFINITY;
  }
  const double share = probation ? found / PARAMETER_PRICE : best.clear * found / FIRST_EVIDENCE;
  if (!(share > 1)) return share;
  adopt_timing(estimator, window, best.delay, best.lag);
  if (!probation) history->fresh_until = history->since + OLDEST;
  return share;
}

/* Adopt what explains the window clearly better than the estimate. Returns the largest such share.
 */
static double examine(const Estimator *estimator, Window *window) {
  if (window->n < larger(estimator->history->patience, 1)) return 0;
  const double timing_share = examine_timing(estimator, window);
  if (estimator->history->last_delay < LONGEST_DELAY) return timing_share; /* the timing is first */
  if (!NS && timing_share <= 1 && adopt_paces(estimator, window)) {
    History *history = estimator->history; /* whose samples are of the old paces */
    history->since = estimator->clock, history->settled = history->informed = 0;
    return INFINITY;
  }
  /* An agent on its own moves its controls too smoothly to tell their effects apart. */
  const bool is_blurred = SOURCES > 1 && estimator->history->record.low_steps >= PERSISTENT;
  if (window->n < LEAST_FITTED + SOURCES || is_blurred) return timing_share;
  Gains gains = {0};
  const double found = fit_gains(estimator, window, &gains);
  const double gain_share = gains.clear ? found / FIRST_EVIDENCE : 0;
  if (gain_share > 1) {
    set_gains(estimator->estimate, window, &gains);
    restart_window(estimator, window);
  }
  return larger(timing_share, gain_share);
}

/* Examine the whole window; and then its newest part, for a fault that has just begun. Nothing is
 * fitted to a lone surprise. */
STACKED_APART double examine_window(const Estimator *estimator) {
  const Burst burst = latest_burst(estimator);
  Window window;
  open_window(estimator, false, &window);
  const double whole = examine(estimator, &window);
  const bool has_newest = burst.count > 1 || (!burst.count && window.count > SHORT_WINDOW);
  if (whole > 1 || is_on_probation(estimator) || !has_newest) return whole;
  if (burst.count) open_window(estimator, true, &window);
  truncate_window(&window, burst.count ? burst.onset : SHORT_WINDOW);
  return larger(whole, examine(estimator, &window));
}

static double follow_disturbance(const Estimator *estimator, const lanes *F) {
  Window window;
  open_window(estimator, false, &window);
  if (is_disturbed(estimator->estimate)) window.floor = estimator->history->least; /* it is awake */
  const double needed_share = find_disturbance(estimator, &window);
  find_hold(estimator, F, estimator->estimate);
  return needed_share;
}

static bool has_findings(const Estimate *estimate) {
  bool found = is_late(estimate) || is_disturbed(estimate);
  for (int i = 0; i < TASK_NX; i++) found |= estimate->pace[i] != 1;
  for (int j = 0; j < NU; j++)
    for (int k = 0; k < NU; k++) found |= estimate->actuator_gain[j][k] != (j == k);
  return found;
}

/* The window is examined ever more rarely, unless something in it looks promising. */
static void adapt(const Estimator *estimator, const lanes *F, const double *error) {
  Estimate *estimate = estimator->estimate;
  History *history = estimator->history;
  const bool due = detect_change(estimator, sample_of(estimator, 1), error) || history->first_delay;
  double needed_share = 0;
  if (due) {
    estimator->slot->examined = true;
    choose_delays(estimator);
    needed_share = examine_window(estimator);
    history->first_delay = history->last_delay < LONGEST_DELAY ? history->last_delay + 1 : 0;
  }
  if (is_disturbed(estimate))
    follow_disturbance(estimator, F);
  else if (due)
    needed_share = larger(needed_share, follow_disturbance(estimator, F));
  if (due)
    history->due = estimator->clock +
                   (needed_share > PROMISING ? 1 : smaller(history->settled * BACK_OFF, WINDOW));
  estimate->corrected = estimate->corrected || has_findings(estimate);
}
