/* Find the matrix of the controls' gains, by least squares on the window. */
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

typedef struct {
  double gain[NU][NU];
  bool clear; /* whether some state leaves no doubt that they beat the estimate's */
} Gains;

/* Each control has a gain from every command; or, if there are too many, from its own. */
#define SOURCES (COUPLED ? NU : 1)
#define UNKNOWNS (NU * SOURCES)

INLINE int source_of(int j, int c) { return COUPLED ? c : j; }

/* The errors, and the delivered controls by age, about their means. */
typedef struct {
  Series errors[TASK_NX];
  double moves[WINDOW * NU];
} Centred;

static void mean_delivered(const Window *window, double *pivot) {
  memset(pivot, 0, sizeof(double) * NU);
  for (int t = 0; t < window->n; t++)
    for (int j = 0; j < NU; j++) pivot[j] += inputs_of(window, t)[j] / window->n;
}

/* The normal equations for a change of the gains, where each state has been left that misfit. */
static void add_samples(const Window *window, const Centred *centred, const double *misfit,
                        double M[UNKNOWNS][UNKNOWNS], double *right) {
  for (int t = 0; t < window->n; t++) {
    const double *moves = centred->moves + (window->age[t] - 1) * NU;
    for (int a = 0; a < INPUTS; a++) {
      double BB[INPUTS] = {0}, along = 0;
      for (int i = 0; i < TASK_NX; i++) {
        const double *B = window->sample[t]->B[i], weighted = window->n / misfit[i] * B[a];
        along += weighted * centred->errors[i][t];
        for (int b = 0; b < INPUTS; b++) BB[b] += weighted * B[b];
      }
      for (int c = 0; c < SOURCES; c++) {
        const int row = a % NU * SOURCES + c;
        const double move = moves[a / NU * NU + source_of(a % NU, c)];
        right[row] += along * move;
        for (int b = 0; b < INPUTS; b++)
          for (int d = 0; d < SOURCES; d++)
            M[row][b % NU * SOURCES + d] +=
                BB[b] * move * moves[b / NU * NU + source_of(b % NU, d)];
      }
    }
  }
}

/* One pass of least squares, which starts from each state's misfit and updates that. */
static void reweight(const Estimator *estimator, const Window *window, const Centred *centred,
                     double prior, double *misfit, Gains *best) {
  const Control *controls = estimator->solver->controls;
  double M[UNKNOWNS][UNKNOWNS] = {{0}}, right[UNKNOWNS] = {0}, change[NU][NU] = {{0}};
  add_samples(window, centred, misfit, M, right);
  for (int at = 0; at < UNKNOWNS; at++) {
    const int j = at / SOURCES, k = source_of(j, at % SOURCES);
    const double weight = prior * square(controls[k].scale / controls[j].scale / COUPLING);
    M[at][at] += j == k ? prior : weight;
    right[at] -= j == k ? 0 : weight * estimator->estimate->actuator_gain[j][k];
  }
  solve_symmetric(UNKNOWNS, M, right);
  for (int at = 0; at < UNKNOWNS; at++) {
    const int j = at / SOURCES, k = source_of(j, at % SOURCES);
    const double old = estimator->estimate->actuator_gain[j][k], found = old + right[at];
    const bool is_slight = fabs(found - (j == k)) * controls[k].scale < SLIGHT * controls[j].scale;
    best->gain[j][k] = is_slight ? j == k : found;
    change[j][k] = best->gain[j][k] - old;
  }
  for (int i = 0; i < TASK_NX; i++) misfit[i] = floor_of(window, i, window->n);
  for (int t = 0; t < window->n; t++) {
    const double *moves = centred->moves + (window->age[t] - 1) * NU;
    double felt[INPUTS];
    for (int a = 0; a < INPUTS; a++) felt[a] = dot(change[a % NU], moves + a / NU * NU, NU);
    for (int i = 0; i < TASK_NX; i++)
      misfit[i] += square(centred->errors[i][t] - effect(window->sample[t], i, felt));
  }
}

/* Whether each control mainly follows its own command. Otherwise the model has a mistake, of which
 * gains would only mend the part that the window happens to show. */
static bool is_plausible(const Control *controls, const Gains *gains) {
  for (int j = 0; j < NU; j++) {
    double others = 0;
    for (int k = 0; k < NU; k++)
      others += (k != j) * fabs(gains->gain[j][k]) * controls[k].scale / controls[j].scale;
    const double own = gains->gain[j][j];
    if (!(own > larger(others, 1 / MOST_GAIN) && own < MOST_GAIN)) return false;
  }
  return true;
}

/* The best gains for the window, and the evidence that they beat the estimate's. Each state is
 * weighted first by its change and then by the error that it is left with, so no units matter. */
static double fit_gains(const Estimator *estimator, const Window *window, Gains *best) {
  const int n = window->n;
  Centred centred;
  double pivot[NU], current[TASK_NX], found[TASK_NX];
  mean_delivered(window, pivot);
  for (int at = 0; at < WINDOW * NU; at++)
    centred.moves[at] = window->delivered[at] - pivot[at % NU];
  for (int i = 0; i < TASK_NX; i++) {
    subtract_mean(window->error[i], n, centred.errors[i]);
    current[i] = dot(centred.errors[i], centred.errors[i], n) + floor_of(window, i, n);
    found[i] = current[i];
    for (int t = 0; t < n; t++) found[i] += square(window->sample[t]->change[i]);
  }
  for (int pass = 0; pass < GAIN_PASSES; pass++)
    reweight(estimator, window, &centred, pass ? GAIN_PRIOR : RIDGE, found, best);
  /* Feedback on a noisy sensor can pass for a gain in full, but it leaves the errors white. */
  best->clear = false;
  for (int i = 0; i < TASK_NX && !best->clear; i++)
    best->clear = is_clearer(window, i, found[i], current[i], SOURCES) &&
                  (current[i] > OBVIOUS * found[i] || autocorrelation(window, i) > FIRST_EVIDENCE);
  best->clear &= is_plausible(estimator->solver->controls, best);
  return evidence(found, current, n - 1 - SOURCES);
}

/* The gains scale the controls about zero, as with a weak motor, or else about their recent mean.
 * Choose what leaves less for a disturbance to explain. */
static void set_gains(Estimate *estimate, const Window *window, const Gains *gains) {
  double bias[2][NU] = {{0}}, score[2] = {0}, pivot[NU], felt[INPUTS];
  memcpy(estimate->actuator_gain, gains->gain, sizeof gains->gain);
  mean_delivered(window, pivot);
  for (int j = 0; j < NU; j++) bias[1][j] = pivot[j] - dot(gains->gain[j], pivot, NU);
  for (int choice = 0; choice < 2; choice++) {
    double left[TASK_NX] = {0};
    memcpy(estimate->bias, bias[choice], sizeof estimate->bias);
    for (int t = 0; t < window->n; t++) {
      apply_gains(estimate, inputs_of(window, t), TAPS, felt);
      for (int i = 0; i < TASK_NX; i++)
        left[i] += square(window->sample[t]->response[i] - effect(window->sample[t], i, felt));
    }
    for (int i = 0; i < TASK_NX; i++)
      score[choice] += log(left[i] + floor_of(window, i, window->n));
  }
  memcpy(estimate->bias, bias[score[1] < score[0]], sizeof estimate->bias);
}
