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
    model_values_lanes(w, s->references + b * NR, parameters, &cost, g);
    costs += where(stages < (double)s->N, cost, splat(0));
    for (int i = 0; i < NW; i++) poison += 0 * w[i];
    for (int i = 0; i < NG; i++) {
      const Row *row = &solver->rows[i];
      violation +=
          where(applies(row, stages) & ~(g[i] <= 0), row->violation_weight * g[i], splat(0));
    }
  }
  double terminal, proximity = 0;
  model_terminal_value(trajectory[s->N], reference_at(s, s->N), s->slot->parameters, &terminal);
  const double *u = trajectory[0] + NX;
  for (int i = 0; i < NU; i++)
    for (int j = 0; j < NU; j++)
      proximity +=
          (u[i] - s->anchor[i]) * solver->controls[i].proximity[j] * (u[j] - s->anchor[j]) / 2;
  return solver->cost_weight * (sum(costs) + terminal) + proximity + sum(violation + poison);
}

/* Make the trial the plan, if its merit is below `bar`. */
static bool accept(Step *s, double bar, double step_size) {
  const double value = merit(s, s->trial);
  if (!(value < bar)) return false;
  memcpy(s->plan, s->trial, sizeof(Stage) * (s->N + 1));
  s->searching = fabs(s->merit - value) > 1e-13 * fabs(s->first_merit);
  s->status = REFINED, s->merit = value, s->slot->step_size = step_size;
  return true;
}

/* Run each environment's step through the nonlinear model, under the Riccati gains. */
static void simulate_trials(Step *const *steps, int count) {
  Stage *w[LANES];
  for (int l = 0; l < count; l++) w[l] = memcpy(steps[l]->trial, steps[l]->plan, sizeof(Stage));
  for (int k = 0; k < steps[0]->N; k++) {
    for (int l = 0; l < count; l++)
      follow(&steps[l]->gains[k], steps[l]->length, steps[l]->plan[k], w[l][k]);
    if (count > 1)
      advance_together(steps, w, count, k);
    else
      advance(steps[0], w[0], k);
  }
}

/* Halve each step until it lowers the merit. Uses up the list. */
static void line_search(Step **steps, int count) {
  for (int trial = 0; trial < TRIALS && count; trial++) {
    simulate_trials(steps, count);
    int rejected = 0;
    for (int l = 0; l < count; l++) {
      Step *s = steps[l];
      if (accept(s, s->solver->line_search ? s->merit : INFINITY, s->length)) continue;
      s->length /= 2, s->searching = false;
      steps[rejected++] = s;
    }
    count = rejected;
  }
}

/* If the plan is worse than the last step's by `margin`, try carrying on with that one instead. */
static void consider_previous_plan(Step *s, double margin) {
  if (s->solver->keep_plan == NEVER || !s->slot->planned || !has_policy(s->solver)) return;
  if (s->merit <= s->slot->merit + margin) return;
  follow_previous_plan(s, s->trial);
  if (accept(s, s->merit, 0))
    for (int k = 0; k < s->N; k++) s->gains[k] = s->previous_gains[k + 1 < s->N ? k + 1 : k];
}
