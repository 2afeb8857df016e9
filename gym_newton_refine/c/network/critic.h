/* The agent's critic as a cost, and its slope. engines/critic.py explains the values. */
#pragma once

#include "../base/task.h"
#include "network.h"

typedef struct {
  const Network *heads;
  const double *differences;
  double scale;
  int head_count;
} Critic;

/* Of the observation at the start of `row`. Q reads the policy's action after that. */
static double critic_cost(const Critic *critic, const Network *policy, double row[NY + NU],
                          Units *units) {
  const Pass pass = {.exact = true};
  if (critic->heads->layers->inputs > NY) evaluate_network(policy, row, row + NY, units, pass);
  double least = INFINITY, value;
  for (int head = 0; head < critic->head_count; head++) {
    evaluate_network(&critic->heads[head], row, &value, units, pass);
    if (!(least <= value)) least = value;
  }
  return -critic->scale * least;
}

/* The slope of `weight` times that cost in the observation y, by central differences. */
static void critic_slope(const Critic *critic, const Network *policy, const double *y,
                         double weight, double *slope, Units *units) {
  double row[NY + NU];
  memcpy(row, y, sizeof(double) * NY);
  for (int j = 0; j < NY; j++) {
    const double step = critic->differences[j];
    row[j] = y[j] + step, slope[j] = critic_cost(critic, policy, row, units);
    row[j] = y[j] - step, slope[j] -= critic_cost(critic, policy, row, units);
    row[j] = y[j], slope[j] *= weight / (2 * step);
  }
}
