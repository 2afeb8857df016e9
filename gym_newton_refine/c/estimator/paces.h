/* Find each state's pace, and a gain that all controls share. estimator/paces.py explains them. */
#pragma once

#include "window.h"

/* One state's summed products of the error e, the controls' effect b, and the rest d of the
 * predicted change. */
typedef struct {
  double ee, eb, ed, bb, bd, dd, cc;
} Products;

static void find_products(const Estimator *estimator, const Window *window, Products *sums) {
  memset(sums, 0, sizeof(Products) * TASK_NX);
  for (int t = 0; t < window->n; t++) {
    double moves[INPUTS];
    apply_gains(estimator->estimate, inputs_of(window, t), TAPS, moves);
    for (int a = 0; a < INPUTS; a++) moves[a] -= estimator->solver->controls[a % NU].rest;
    for (int i = 0; i < TASK_NX; i++) {
      const double e = window->error[i][t], c = window->sample[t]->change[i];
      const double b = effect(window->sample[t], i, moves), d = c - e - b;
      Products *s = &sums[i];
      s->ee += e * e, s->eb += e * b, s->ed += e * d, s->cc += c * c;
      s->bb += b * b, s->bd += b * d, s->dd += d * d;
    }
  }
}

/* What is left of the squared error, if d and b grow by these shares. */
INLINE double left_by(const Products *s, double of_d, double of_b) {
  return s->ee - 2 * (of_d * s->ed + of_b * s->eb) + square(of_d) * s->dd +
         2 * of_d * of_b * s->bd + square(of_b) * s->bb;
}

INLINE double plausible_factor(double factor) {
  return fabs(factor - 1) > SLIGHT && factor > 1 / MOST_PACE && factor < MOST_PACE ? factor : 1;
}

/* The gain that the state with the clearest fit calls for. NaN if none is beyond doubt. */
static double shared_gain(const Window *window, const Products *sums) {
  double gain = NAN, best = square(needed_factor(window->n - 2));
  for (int i = 0; i < TASK_NX; i++) {
    const Products *s = &sums[i];
    const double bb = s->bb * (1 + TIE) + TINY, dd = s->dd * (1 + TIE) + TIE * s->bb + TINY;
    const double of_b = (s->eb * dd - s->ed * s->bd) / (bb * dd - square(s->bd));
    const double of_d = (s->ed - of_b * s->bd) / dd;
    const double factor = s->ee / (left_by(s, of_d, of_b) + TIE * s->ee + TINY);
    if (!(factor > best && s->ee > floor_of(window, i, window->n))) continue;
    best = factor;
    gain = s->bb > square(BEND) * s->dd ? plausible_factor((1 + of_b) / (1 + of_d)) : 1;
  }
  return gain;
}

/* Returns whether it has changed the estimate. */
static bool adopt_paces(const Estimator *estimator, const Window *window) {
  if (window->n < SHORT_WINDOW || is_late(estimator->estimate)) return false;
  Estimate *estimate = estimator->estimate;
  Products sums[TASK_NX];
  double paces[TASK_NX], found[TASK_NX], current[TASK_NX];
  find_products(estimator, window, sums);
  const double gain = shared_gain(window, sums);
  if (isnan(gain)) return false;
  for (int i = 0; i < TASK_NX; i++) {
    const Products *s = &sums[i];
    const double floor = floor_of(window, i, window->n);
    const double along = s->ed + s->dd + s->bd + gain * (s->eb + s->bd + s->bb);
    const double pace = along / (s->dd + gain * (2 * s->bd + gain * s->bb) + TINY);
    paces[i] = plausible_factor(estimate->pace[i] * pace);
    double factor = paces[i] / estimate->pace[i];
    if (!(OBVIOUS * left_by(s, factor - 1, factor * gain - 1) < left_by(s, 0, gain - 1)))
      paces[i] = estimate->pace[i], factor = 1;
    found[i] = larger(left_by(s, factor - 1, factor * gain - 1), 0) + floor;
    current[i] = s->ee + floor;
    if (!(found[i] < square(BEND) * s->cc + 2 * floor)) return false;
  }
  if (!(evidence(found, current, window->n) > FIRST_EVIDENCE)) return false;
  memcpy(estimate->pace, paces, sizeof paces);
  memset(estimate->disturbance, 0, sizeof paces);
  for (int j = 0; j < NU; j++) {
    for (int k = 0; k < NU; k++) estimate->actuator_gain[j][k] *= gain;
    estimate->bias[j] += (gain - 1) * (estimate->bias[j] - estimator->solver->controls[j].rest);
  }
  return true;
}
