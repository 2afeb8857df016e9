/* Find each control's gain, by least squares on the window. */
#pragma once

#include "window.h"

/* Solve M x = b in place, for a positive definite M. */
static void solve_symmetric(int size, double M[size][size], double *b) {
  for (int k = 0; k < size; k++)
    for (int i = k + 1; i < size; i++) {
      const double factor = M[i][k] / M[k][k];
      for (int j = k + 1; j < size; j++) M[i][j] -= factor * M[k][j];
      b[i] -= factor * b[k];
    }
  for (int k = size - 1; k >= 0; k--) {
    for (int j = k + 1; j < size; j++) b[k] -= M[k][j] * b[j];
    b[k] /= M[k][k];
  }
}

/* The sums of products of a state's error and of each control's effect on it, about their means. */
typedef struct {
  double changes, errors, along[NU], effects[NU][NU];
} Moments;

static void mean_delivered(const Window *window, double *pivot) {
  memset(pivot, 0, sizeof(double) * NU);
  for (int t = 0; t < window->n; t++)
    for (int j = 0; j < NU; j++) pivot[j] += window->delivered[t][j] / window->n;
}

static void take_moments(const Window *window, const double *pivot, int i, Moments *moments) {
  const int n = window->n;
  Series errors, effects[NU];
  subtract_mean(window->error[i], n, errors);
  moments->changes = dot(window->change[i], window->change[i], n);
  moments->errors = dot(errors, errors, n);
  for (int j = 0; j < NU; j++) {
    for (int t = 0; t < n; t++)
      effects[j][t] = window->sample[t]->B[i][j] * (window->delivered[t][j] - pivot[j]);
    subtract_mean(effects[j], n, effects[j]);
    moments->along[j] = dot(errors, effects[j], n);
    for (int k = 0; k <= j; k++)
      moments->effects[j][k] = moments->effects[k][j] = dot(effects[j], effects[k], n);
  }
}

/* The summed squared error that is left after a change of the gains. */
static double error_left(const Moments *moments, const double *change) {
  double left = moments->errors;
  for (int j = 0; j < NU; j++) {
    left -= 2 * change[j] * moments->along[j];
    for (int k = 0; k < NU; k++) left += change[j] * moments->effects[j][k] * change[k];
  }
  return larger(left, 0);
}

typedef struct {
  double gain[NU];
  bool clear; /* whether some state leaves no doubt that they beat the estimate's */
} Gains;

/* The best gains for the window, and the evidence that they beat the estimate's. Each state is
 * weighted first by its change and then by the error that it is left with, so no units matter. */
static double fit_gains(const Estimate *estimate, const Window *window, Gains *best) {
  double *gain = best->gain;
  const int n = window->n;
  Moments moments[TASK_NX];
  double pivot[NU], current[TASK_NX], found[TASK_NX];
  mean_delivered(window, pivot);
  for (int i = 0; i < TASK_NX; i++) {
    take_moments(window, pivot, i, &moments[i]);
    current[i] = moments[i].errors + floor_of(window, i, n);
    found[i] = current[i] + moments[i].changes;
  }
  for (int pass = 0; pass < GAIN_PASSES; pass++) {
    double M[NU][NU] = {{0}}, change[NU] = {0};
    for (int j = 0; j < NU; j++) {
      M[j][j] = pass ? GAIN_PRIOR : RIDGE;
      for (int i = 0; i < TASK_NX; i++) {
        change[j] += n / found[i] * moments[i].along[j];
        for (int k = 0; k < NU; k++) M[j][k] += n / found[i] * moments[i].effects[j][k];
      }
    }
    solve_symmetric(NU, M, change);
    for (int j = 0; j < NU; j++) {
      gain[j] = clip(estimate->actuator_gain[j] + change[j], LEAST_GAIN, MOST_GAIN);
      if (fabs(gain[j] - 1) < UNIT_GAIN) gain[j] = 1;
      change[j] = gain[j] - estimate->actuator_gain[j];
    }
    for (int i = 0; i < TASK_NX; i++)
      found[i] = error_left(&moments[i], change) + floor_of(window, i, n);
  }
  /* Feedback on a noisy sensor can pass for a gain in full, but it leaves the errors white. */
  best->clear = false;
  for (int i = 0; i < TASK_NX && !best->clear; i++)
    best->clear = is_clearer(window, i, found[i], current[i], CLEARER_GAINS) &&
                  (current[i] > OBVIOUS * found[i] || autocorrelation(window, i) > CORRELATED);
  return evidence(found, current, n - 2);
}

/* A gain scales a control about zero, as with a weak motor, or else about its recent mean. Choose
 * the one that leaves less for a disturbance to explain. */
static void set_gains(Estimate *estimate, const Window *window, const double *gain) {
  double bias[2][NU] = {{0}}, score[2] = {0};
  mean_delivered(window, bias[1]);
  for (int j = 0; j < NU; j++) bias[1][j] *= 1 - gain[j];
  for (int choice = 0; choice < 2; choice++)
    for (int i = 0; i < TASK_NX; i++) {
      double left = floor_of(window, i, window->n), effective[NU];
      for (int t = 0; t < window->n; t++) {
        for (int j = 0; j < NU; j++)
          effective[j] = gain[j] * window->delivered[t][j] + bias[choice][j];
        left += square(window->sample[t]->response[i] - effect(window->sample[t], i, effective));
      }
      score[choice] += log(left);
    }
  memcpy(estimate->actuator_gain, gain, sizeof estimate->actuator_gain);
  memcpy(estimate->bias, bias[score[1] < score[0]], sizeof estimate->bias);
}
