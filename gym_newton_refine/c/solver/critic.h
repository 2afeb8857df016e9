/* The agent's critic as a terminal cost, while it is taught: see engines/critic.py. */
#pragma once

#include "solver.h"

/* Of the observation at the start of `row`. Q reads the policy's action after that. */
static double critic_of_row(const Step *s, double row[NY + NU]) {
  const Critic *critic = s->critic;
  const Pass pass = {.exact = true};
  if (critic->heads->layers->inputs > NY)
    evaluate_network(s->solver->network, row, row + NY, s->units, pass);
  double least = INFINITY, value;
  for (int head = 0; head < critic->head_count; head++) {
    evaluate_network(&critic->heads[head], row, &value, s->units, pass);
    if (!(least <= value)) least = value;
  }
  return -critic->scale * least;
}

/* Of a state at stage k. */
static double critic_cost(const Step *s, const double *x, int k) {
  double row[NY + NU];
  model_observation(x, reference_at(s, k), s->parameters, row);
  return critic_of_row(s, row);
}

/* Add its slope in the plan's last state to that stage's gradient. */
static void add_critic_slope(const Step *s, double *gradient) {
  double x[NX], y[NY], row[NY + NU], in_y[NY];
  memcpy(x, s->next.plan[s->N], sizeof x);
  model_observation(x, reference_at(s, s->N), s->parameters, y);
  memcpy(row, y, sizeof y);
  for (int j = 0; j < NY; j++) {
    const double step = s->critic->differences[j];
    row[j] = y[j] + step, in_y[j] = critic_of_row(s, row);
    row[j] = y[j] - step, in_y[j] -= critic_of_row(s, row);
    row[j] = y[j], in_y[j] *= s->solver->cost_weight / (2 * step);
  }
  for (int i = 0; i < NX; i++) {
    const double step = STATE_DIFFERENCE * (fabs(x[i]) + 0.01);
    x[i] += step;
    model_observation(x, reference_at(s, s->N), s->parameters, row);
    x[i] = s->next.plan[s->N][i];
    for (int j = 0; j < NY; j++) gradient[i] += in_y[j] * (row[j] - y[j]) / step;
  }
}
