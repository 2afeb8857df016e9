/* The last steps as evidence, and the measure of how well something explains them. */
#pragma once

#include "history.h"

/* A value for each step of a window, newest first. */
typedef double Series[WINDOW];

/* The filter that makes one kind of noise white. A push on the plant enters one error. A sensor's
 * noise enters two in a row, with opposite signs, so it cancels in their running sum. */
typedef struct {
  Series carry, scale;
  Series whitened_constant;
  double constant_squares;    /* their sum, over the samples that are looked at */
  double likelihood_scale[2]; /* makes summed squares comparable: with no fitted offset, and one */
} Noise;

typedef struct {
  int count, n; /* the samples that it holds, and the newest of them that are looked at */
  int age[WINDOW];
  const Sample *sample[WINDOW];
  const double *floor;
  bool is_doubted;               /* whether the trust in the model has stayed low */
  double delivered[WINDOW * NU]; /* by age, before the estimated gains */
  Series error[TASK_NX];         /* with the disturbance left in */
  Noise noise[NOISES];
} Window;

static void design_filter(const Window *window, double echo, Noise *noise) {
  double variance = 1, carried = 0;
  for (int t = 0; t < window->count; t++) {
    const bool adjoins = t > 0 && window->age[t] == window->age[t - 1] + 1;
    noise->carry[t] = adjoins ? echo / variance : 0;
    variance = 1 + echo * (echo - noise->carry[t]);
    noise->scale[t] = 1 / sqrt(variance);
    carried = 1 + noise->carry[t] * carried;
    noise->whitened_constant[t] = noise->scale[t] * carried;
  }
}

/* Look at the samples that are at most so old. Returns how many those are. */
static int truncate_window(Window *window, int oldest) {
  int n = 0;
  while (n < window->count && window->age[n] <= oldest) n++;
  for (Noise *noise = window->noise; n && noise < window->noise + NOISES; noise++) {
    double determinant = 1;
    for (int t = 0; t < n; t++) determinant /= square(noise->scale[t]);
    noise->constant_squares = dot(noise->whitened_constant, noise->whitened_constant, n);
    noise->likelihood_scale[0] = pow(determinant, 1.0 / n);
    noise->likelihood_scale[1] =
        noise->likelihood_scale[0] * pow(1 + noise->constant_squares / RIDGE, 1.0 / n);
  }
  window->n = n;
  return n;
}

INLINE const double *inputs_of(const Window *window, int t) {
  return window->delivered + (window->age[t] - 1) * NU;
}

static void open_window(const Estimator *estimator, bool with_impacts, Window *window) {
  deliver(estimator->slot, window->delivered);
  window->count = 0;
  window->is_doubted = estimator->estimate->mismatch;
  window->floor = estimator->history->floor;
  for (int age = 1; age <= OLDEST && estimator->clock - age >= estimator->history->since; age++) {
    const Sample *sample = sample_of(estimator, age);
    if (!sample->valid || (!with_impacts && is_impact(estimator, age))) continue;
    const int t = window->count++;
    window->age[t] = age;
    window->sample[t] = sample;
    double felt[INPUTS];
    apply_gains(estimator->estimate, inputs_of(window, t), TAPS, felt);
    for (int i = 0; i < TASK_NX; i++)
      window->error[i][t] = sample->response[i] - effect(sample, i, felt);
  }
  for (int k = 0; k < NOISES; k++)
    design_filter(window, SENSOR_ECHO * k / (NOISES - 1), &window->noise[k]);
  truncate_window(window, WINDOW);
}

INLINE void whiten(const Noise *noise, const Series series, int n, Series white) {
  double carried = 0;
  for (int t = 0; t < n; t++) {
    carried = series[t] + noise->carry[t] * carried;
    white[t] = noise->scale[t] * carried;
  }
}

INLINE void subtract_mean(const Series series, int n, Series centred) {
  double mean = 0;
  for (int t = 0; t < n; t++) mean += series[t] / n;
  for (int t = 0; t < n; t++) centred[t] = series[t] - mean;
}

/* State i's summed squared error over n steps that is no evidence. */
INLINE double floor_of(const Window *window, int i, int n) {
  return n * square(window->floor[i]) + TINY;
}

/* The evidence that a state's errors follow from those before. Neither kind of noise does that,
 * apart from the opposite signs of two in a row. */
static double autocorrelation(const Window *window, int i) {
  Series errors;
  subtract_mean(window->error[i], window->n, errors);
  double most = 0;
  for (int gap = 1; gap <= 2 && gap < window->n; gap++) {
    const int pairs = window->n - gap;
    const double floor = floor_of(window, i, window->n),
                 products = dot(errors, errors + gap, pairs);
    if (gap == 1 && products < 0) continue;
    const double newer = dot(errors, errors, pairs), older = dot(errors + gap, errors + gap, pairs);
    const double explained = products / (newer + floor) * products / (older + floor);
    most = larger(most, -(pairs - 1) * log1p(-explained) / (gap == 2 ? ECHO_VARIANCE : 1));
  }
  return most;
}

/* What the best step or ramp of a disturbance leaves of a state's summed squared error. */
static double left_by_drift(const Window *window, int i) {
  const int n = window->n;
  Series errors, ages;
  for (int t = 0; t < n; t++) ages[t] = window->age[t];
  subtract_mean(ages, n, ages);
  subtract_mean(window->error[i], n, errors);
  double explained = square(dot(errors, ages, n)) / dot(ages, ages, n), newer = 0;
  for (int m = 1; m < n; m++) {
    newer += errors[m - 1];
    explained = larger(explained, square(newer) * n / (m * (n - m)));
  }
  return larger(dot(errors, errors, n) - explained, 0);
}

/* The factor by which an explanation must cut some state's misfit. It is easy to fit few steps. */
INLINE double needed_factor(int steps) {
  return CLEARER * pow(CLEARER_AT_ONCE / CLEARER, LEAST_FITTED / larger(steps, LEAST_FITTED));
}

/* Whether an explanation that spends so many steps on its parameters does that, and beats a
 * disturbance too. Feedback follows both a sensor's noise and a disturbance, so it can pass for a
 * part of either. */
static bool is_clearer(const Window *window, int i, double found, double current, int spent) {
  /* Where a sign is wrong, anything gains a little by blurring the controls. */
  const double factor = needed_factor(window->n - spent) * (window->is_doubted ? CLEARER : 1);
  if (!(current > factor * found)) return false;
  const double bend = square(BEND) * dot(window->error[i], window->error[i], window->n);
  return window->n < LEAST_FITTED || left_by_drift(window, i) > CLEARER * (found + bend);
}

/* How much more likely one set of misfits makes so many steps than another. */
static double evidence(const double *found, const double *current, double steps) {
  double total = 0;
  for (int i = 0; i < TASK_NX; i++) total += log(current[i] / found[i]);
  return steps * total;
}
