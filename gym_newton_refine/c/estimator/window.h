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
  Series constant_squares, determinant; /* up to each step: its summed squares, and the noise's */
  double
      likelihood_scale[2]; /* makes summed squares comparable: without a fitted offset, and with */
} Noise;

typedef struct {
  int count, n; /* the samples that it holds, and the newest of them that are looked at */
  int age[WINDOW];
  const Sample *sample[WINDOW];
  double clock;
  const double *floor;
  double delivered[WINDOW][NU], effective[WINDOW][NU]; /* before the estimated gains, and after */
  Series change[TASK_NX], error[TASK_NX];              /* the error leaves the disturbance in */
  Noise noise[NOISES];
} Window;

static void design_filter(const Window *window, double echo, Noise *noise) {
  double variance = 1, carried = 0, constant_squares = 0, determinant = 1;
  for (int t = 0; t < window->count; t++) {
    const bool adjoins = t > 0 && window->age[t] == window->age[t - 1] + 1;
    noise->carry[t] = adjoins ? echo / variance : 0;
    variance = 1 + echo * (echo - noise->carry[t]);
    noise->scale[t] = 1 / sqrt(variance);
    carried = 1 + noise->carry[t] * carried;
    noise->whitened_constant[t] = noise->scale[t] * carried;
    constant_squares += square(noise->whitened_constant[t]);
    determinant *= variance;
    noise->constant_squares[t] = constant_squares;
    noise->determinant[t] = determinant;
  }
}

/* Look at the samples that are at most so old. Returns how many those are. */
static int truncate_window(Window *window, int oldest) {
  int n = 0;
  while (n < window->count && window->age[n] <= oldest) n++;
  for (Noise *noise = window->noise; n && noise < window->noise + NOISES; noise++) {
    noise->likelihood_scale[0] = pow(noise->determinant[n - 1], 1.0 / n);
    noise->likelihood_scale[1] =
        noise->likelihood_scale[0] * pow(1 + noise->constant_squares[n - 1] / RIDGE, 1.0 / n);
  }
  window->n = n;
  return n;
}

static void open_window(const Estimator *estimator, bool with_impacts, Window *window) {
  const Estimate *estimate = estimator->estimate;
  double delivered[WINDOW][NU];
  deliver(estimator->slot, delivered);
  window->count = 0;
  window->clock = estimator->clock;
  window->floor = estimator->history->floor;
  for (int age = 1; age <= WINDOW && estimator->clock - age >= estimator->history->since; age++) {
    const Sample *sample = sample_of(estimator, age);
    if (!sample->valid || (!with_impacts && is_impact(estimator, age))) continue;
    const int t = window->count++;
    window->age[t] = age;
    window->sample[t] = sample;
    for (int j = 0; j < NU; j++) {
      window->delivered[t][j] = delivered[age - 1][j];
      window->effective[t][j] =
          estimate->actuator_gain[j] * delivered[age - 1][j] + estimate->bias[j];
    }
    for (int i = 0; i < TASK_NX; i++) {
      window->change[i][t] = sample->change[i];
      window->error[i][t] = sample->response[i] - effect(sample, i, window->effective[t]);
    }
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

INLINE double dot(const double *a, const double *b, int n) {
  double total = 0;
  for (int t = 0; t < n; t++) total += a[t] * b[t];
  return total;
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

/* What the likelier kind of noise, and an offset if it earns its place, leave of some errors. */
typedef struct {
  double misfit; /* the summed squares */
  double steps;  /* the independent steps that it is worth, which are few if it is smooth */
} Fit;

static Fit fit_errors(const Window *window, int i, const Series errors) {
  const int n = window->n;
  double carried[NOISES] = {0}, sum[NOISES] = {0}, squares[NOISES] = {0};
  Series white[NOISES];
  for (int t = 0; t < n; t++) {
    ALWAYS_UNROLL(k, NOISES) {
      const Noise *noise = &window->noise[k];
      carried[k] = errors[t] + noise->carry[t] * carried[k];
      white[k][t] = noise->scale[t] * carried[k];
      sum[k] += white[k][t] * noise->whitened_constant[t];
      squares[k] += square(white[k][t]);
    }
  }
  double misfit = INFINITY, offset = 0, likelihood_scale = 1;
  int kind = 0;
  for (int k = 0; k < NOISES; k++)
    for (int fitted = 0; fitted <= 1; fitted++) {
      const Noise *noise = &window->noise[k];
      const double mean = fitted ? sum[k] / (noise->constant_squares[n - 1] + RIDGE) : 0;
      const double left = noise->likelihood_scale[fitted] * (squares[k] - mean * sum[k]);
      if (!(left < misfit)) continue;
      misfit = left;
      offset = mean;
      likelihood_scale = noise->likelihood_scale[fitted];
      kind = k;
    }
  double *left = white[kind];
  for (int t = 0; t < n; t++) left[t] -= offset * window->noise[kind].whitened_constant[t];
  const double floor = floor_of(window, i, n);
  const double smoothness =
      larger(likelihood_scale * dot(left, left + 1, n - 1) / (misfit + floor), 0);
  return (Fit){misfit + (n < PERSISTENT ? FINE : 1) * floor,
               larger(n * (1 - smoothness) / (1 + smoothness), 1)};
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

/* What the best step of a disturbance leaves of a state's summed squared error. */
static double left_by_step(const Window *window, int i) {
  const int n = window->n;
  Series errors;
  subtract_mean(window->error[i], n, errors);
  double explained = 0, newer = 0;
  for (int m = 1; m < n; m++) {
    newer += errors[m - 1];
    explained = larger(explained, square(newer) * n / (m * (n - m)));
  }
  return larger(dot(errors, errors, n) - explained, 0);
}

/* The same, for the best step or ramp. */
static double left_by_drift(const Window *window, int i) {
  const int n = window->n;
  Series errors, ages;
  for (int t = 0; t < n; t++) ages[t] = window->age[t];
  subtract_mean(ages, n, ages);
  subtract_mean(window->error[i], n, errors);
  const double by_ramp = dot(errors, errors, n) - square(dot(errors, ages, n)) / dot(ages, ages, n);
  return clip(by_ramp, 0, left_by_step(window, i));
}

/* Whether an explanation cuts a state's misfit by a factor, and beats a disturbance by as much.
 * Feedback follows both a sensor's noise and a disturbance, so it can pass for a part of either. */
static bool is_clearer(const Window *window, int i, double found, double current, double factor) {
  if (window->n < LEAST_FITTED) return current > CLEARER_AT_ONCE * found;
  if (!(current > factor * found)) return false;
  const double bend = square(BEND) * dot(window->error[i], window->error[i], window->n);
  return left_by_drift(window, i) > factor * (found + bend);
}

/* How much more likely one set of misfits makes so many steps than another. */
static double evidence(const double *found, const double *current, double steps) {
  double total = 0;
  for (int i = 0; i < TASK_NX; i++) total += log(current[i] / found[i]);
  return steps * total;
}
