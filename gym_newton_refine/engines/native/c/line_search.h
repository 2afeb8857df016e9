/* The line search, on the nonlinear model. */
#pragma once

#include "linearize.h"
#include "rollout.h"

#define TRIALS 6

/* The cost, plus the weighted violation. NaN if the trajectory is not finite. */
static double merit(const Step *s, Stage *trajectory) {
  const Solver *solver = s->solver;
  lanes w[NW], parameters[NP + 1], g[NG + 1], cost, costs = {0}, violation = {0}, poison = {0};
  for (int i = 0; i < NP; i++) parameters[i] = splat(s->slot->parameters[i]);
  for (int b = 0; b < s->block_count; b++) {
    const lanes stages = stages_of(b);
    load_stages(s, b, trajectory, w);
    model_values_lanes(w, s->blocks[b].reference, parameters, &cost, g);
    costs += where(stages < (double)s->N, cost, splat(0));
    for (int i = 0; i < NW; i++) poison += 0 * w[i];
    for (int i = 0; i < NG; i++) {
      const Row *row = &solver->rows[i];
      violation += where(applies(row, stages) & ~(g[i] <= 0), row->violation_weight * g[i], splat(0));
    }
  }
  double terminal, proximity = 0;
  model_terminal_value(trajectory[s->N], reference_at(s, s->N), s->slot->parameters, &terminal);
  for (int i = 0; i < NU; i++) {
    const double distance = trajectory[0][NX + i] - s->anchor[i];
    proximity += solver->controls[i].curvature * distance * distance / 2;
  }
  return solver->cost_weight * (sum(costs) + terminal) + (1 - solver->cost_weight) * proximity + sum(violation + poison);
}

/* Go on with the previous plan if it beats the new one. The policy may not know how to finish
 * what that plan began, and a step from its rollout would then abandon it halfway. */
static bool keep_previous_plan(const Step *s, double *best) {
  follow_previous_plan(s, s->trial);
  const double value = merit(s, s->trial);
  if (!(value < *best)) return false;
  memcpy(s->plan, s->trial, sizeof(Stage) * (s->N + 1));
  for (int k = 0; k < s->N; k++) s->gains[k] = s->previous_gains[k + 1 < s->N ? k + 1 : k];
  *best = value;
  return true;
}

/* Halve the step until it lowers `*best` under the Riccati gains, and make that the plan. */
static bool line_search(Step *s, double *best) {
  const double bar = s->solver->line_search ? *best : INFINITY;
  memcpy(s->trial[0], s->plan[0], sizeof(Stage));
  for (int trial = 0; trial < TRIALS; trial++, s->length /= 2) {
    for (int k = 0; k < s->N; k++) {
      follow(&s->gains[k], s->length, s->plan[k], s->trial[k]);
      advance(s, s->trial, k);
    }
    const double value = merit(s, s->trial);
    if (value < bar) {
      memcpy(s->plan, s->trial, sizeof(Stage) * (s->N + 1));
      *best = value;
      return true;
    }
  }
  return false;
}
