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

/* The watch that is kept at every step. Returns whether it is time to examine the window. */
static bool keep_watch(Slot *slot, Sample *sample, const double *error) {
  History *history = &slot->history;
  bool puzzling = is_mismatched(slot), straying = false;
  history->settled++;
  for (int i = 0; i < PLANT_NX; i++) {
    const double left = error[i] - slot->estimate.disturbance[i], floor = history->floor[i];
    history->stray[i] = left + SENSOR_ECHO * history->stray[i];
    puzzling |= fabs(left) > floor;
    if (stands_out(left, floor, history->settled, OUTLIER, &history->usual_error[i]))
      sample->surprising = true;
    straying |=
        stands_out(history->stray[i], floor, history->settled, STRAYING, &history->usual_stray[i]);
  }
  return puzzling && (sample->surprising || straying || slot->clock >= history->due);
}

/* The estimate has changed to fit the window's focus. What is older is no evidence any more. */
static void start_afresh(Slot *slot, Window *window) {
  History *history = &slot->history;
  history->since = slot->clock - window->age[window->n - 1];
  history->settled = 0;
  for (int i = 0; i < PLANT_NX; i++)
    history->stray[i] = history->leaning[i] = history->steady_from[i] = 0;
  for (int t = 0; t < window->n; t++) sample_of(slot, window->age[t])->surprising = false;
  open_window(slot, false, window);
}

static void adopt_timing(Slot *slot, Window *window, const Timing *timing) {
  Estimate *estimate = &slot->estimate;
  estimate->delay = timing->delay;
  estimate->lag = timing->lag;
  lag_shares(timing->lag, &estimate->decay, &estimate->share);
  start_afresh(slot, window);
}

/* Adopt what explains the window's focus clearly better than the estimate. Returns the largest
 * share of the evidence that an explanation needs, which is above 1 if one was adopted. */
static double examine(const Solver *solver, Slot *slot, Window *window, bool may_fit) {
  Estimate *estimate = &slot->estimate;
  const bool trusted = !is_mismatched(slot), may_scale = may_fit && window->n >= LEAST_FITTED;
  Timing timing = {0};
  Gains gains = {0};
  const double timed = may_fit ? challenge_timing(solver, slot, window, &timing) : 0;
  double scaled = may_scale ? challenge_gains(estimate, window, &gains) : 0;
  const Slip slip = accuse(solver, window);
  const bool leads = slip.evidence > larger(timed, slip.kind == SLIP_TIME_STEP ? 0 : scaled);
  const double slip_share = trusted && leads ? slip.evidence / MISMATCH : 0;
  if (leads && slip.evidence > MISMATCH) {
    estimate->slip = slip;
    if (trusted) start_afresh(slot, window);
    return slip_share;
  }
  /* A timing is easy to improve on, for as long as the window has the steps that showed it. */
  const bool fresh =
      trusted && slot->clock <= slot->history.fresh_until && window->n == window->count;
  const double needed = fresh ? FURTHER_EVIDENCE : FIRST_EVIDENCE;
  const double timing_share = !leads && (fresh || timing.clear) ? timed / needed : 0;
  if (timing_share > 1) {
    adopt_timing(slot, window, &timing);
    if (!fresh) slot->history.fresh_until = slot->history.since + WINDOW;
    if (may_scale) scaled = challenge_gains(estimate, window, &gains);
  }
  const double gain_share = gains.clear ? scaled / FIRST_EVIDENCE : 0;
  if (gain_share > 1) {
    set_gains(estimate, window, gains.gain);
    start_afresh(slot, window);
  }
  if (trusted && timing_share <= 1 && gain_share <= 1) estimate->slip = unexplained(solver, window);
  return larger(slip_share, larger(timing_share, gain_share));
}

/* Examine the whole window; and then its newest part, for a fault that has just begun. Nothing is
 * fitted to a lone surprise. */
static double examine_window(const Solver *solver, Slot *slot) {
  const Burst burst = latest_burst(slot);
  Window window;
  open_window(slot, false, &window);
  const double whole = window.n ? examine(solver, slot, &window, true) : 0;
  if (whole > 1 || is_mismatched(slot) || (!burst.count && window.count <= SHORT_WINDOW))
    return whole;
  if (burst.count) open_window(slot, true, &window);
  if (!focus(&window, burst.count ? burst.onset : SHORT_WINDOW)) return whole;
  return larger(whole, examine(solver, slot, &window, burst.count != 1));
}

static void reconsider_slip(const Solver *solver, Slot *slot) {
  Window window;
  open_window(slot, true, &window);
  for (int oldest = WINDOW; oldest >= SHORT_WINDOW; oldest /= 2) {
    if (!focus(&window, oldest) || !fits_again(solver, &window, &slot->estimate.slip)) continue;
    slot->estimate.slip = (Slip){.kind = SLIP_NONE};
    start_afresh(slot, &window);
    return;
  }
}

static double follow_disturbance(const Solver *solver, Slot *slot, const lanes *F) {
  Estimate *estimate = &slot->estimate;
  Window window;
  open_window(slot, false, &window);
  if (is_disturbed(estimate)) window.floor = slot->history.least; /* it is awake for good reason */
  const double promise = find_disturbance(slot, &window);
  if (find_hold(solver, F, estimate)) {
    if (estimate->slip.kind == SLIP_LOAD) estimate->slip = (Slip){.kind = SLIP_NONE};
  } else if (estimate->slip.kind == SLIP_NONE) {
    estimate->slip = impossible_load(slot);
  }
  return promise;
}

static bool has_findings(const Estimate *estimate) {
  bool found = estimate->delay || estimate->lag || is_disturbed(estimate);
  for (int j = 0; j < NU; j++) found |= estimate->gain[j] != 1;
  return found;
}

/* The window is examined ever more rarely, unless something in it looks promising. */
static void adapt(const Solver *solver, Slot *slot, const lanes *F, const double *error) {
  Estimate *estimate = &slot->estimate;
  History *history = &slot->history;
  const bool due = keep_watch(slot, sample_of(slot, 1), error);
  double promise = due ? examine_window(solver, slot) : 0;
  if (estimate->slip.kind != SLIP_NONE && estimate->slip.kind != SLIP_LOAD)
    reconsider_slip(solver, slot);
  if (is_disturbed(estimate))
    follow_disturbance(solver, slot, F);
  else if (due)
    promise = larger(promise, follow_disturbance(solver, slot, F));
  if (due)
    history->due =
        slot->clock + (promise > PROMISING ? 1 : smaller(history->settled * BACK_OFF, WINDOW));
  if (!estimate->corrected && has_findings(estimate)) {
    estimate->corrected = true;
    slot->planned = false; /* the plain model's warm start is of no use to the corrected one */
    slot->duals = DUALS_NONE;
  }
}
