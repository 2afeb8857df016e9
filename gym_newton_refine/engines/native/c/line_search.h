/* The line search, on the nonlinear model. */
#pragma once

#include "linearize.h"
#include "rollout.h"

/* Its value is NaN if the trajectory is not finite. */
static Merit merit(const Step *s, Stage *trajectory) {
  const Solver *solver = s->solver;
  lanes w[NW], parameters[NP + 1], g[NG + 1], cost, costs = {0}, violation = {0};
  lanes nan_if_infinite = {0};
  for (int i = 0; i < NP; i++) parameters[i] = splat(s->slot->parameters[i]);
  for (int b = 0; b < s->block_count; b++) {
    const lanes stages = stages_of(b);
    load_stages(s, b, trajectory, w);
    model_values_lanes(w, s->references + b * NR, parameters, &cost, g);
    costs += where(stages < (double)s->N, cost, splat(0));
    for (int i = 0; i < NW; i++) nan_if_infinite += 0 * w[i];
    for (int i = 0; i < NG; i++) {
      const Row *row = &solver->rows[i];
      violation += where(applies(row, stages) & ~(g[i] <= 0), row->inverse_scale * g[i], splat(0));
    }
  }
  double terminal, proximity = 0;
  model_terminal_value(trajectory[s->N], reference_at(s, s->N), s->slot->parameters, &terminal);
  const double *u = trajectory[0] + NX;
  for (int i = 0; i < NU; i++)
    for (int j = 0; j < NU; j++)
      proximity +=
          (u[i] - s->anchor[i]) * solver->controls[i].proximity[j] * (u[j] - s->anchor[j]) / 2;
  const double objective =
      solver->cost_weight * (sum(costs) + terminal) + proximity + sum(nan_if_infinite);
  return (Merit){objective + solver->violation_weight * sum(violation), sum(violation)};
}

/* Make the trial the plan. */
static void accept(Step *s, Merit trial, double step_size) {
  memcpy(s->next.plan, s->trial, sizeof(Stage) * (s->N + 1));
  s->searching = fabs(s->merit.value - trial.value) > STALLED * fabs(s->merit.value);
  s->status = STATUS_REFINED;
  s->merit = trial;
  s->slot->step_size = step_size;
}

/* A step must lower the merit or halve the violation. No fixed weight is enough for every limit. */
INLINE bool acceptable(const Step *s, Merit trial) {
  const bool restores = s->merit.violation > NEGLIGIBLE && trial.violation < s->merit.violation / 2;
  return isfinite(trial.value) &&
         (trial.value < s->merit.value || restores || !s->solver->line_search);
}

/* Run each environment's step through the nonlinear model, under the Riccati gains. */
static void simulate_trials(Step *const *steps, int count) {
  Stage *w[LANES];
  for (int l = 0; l < count; l++) {
    w[l] = steps[l]->trial;
    memcpy(w[l][0], steps[l]->next.plan[0], sizeof(Stage));
  }
  for (int k = 0; k < steps[0]->N; k++) {
    for (int l = 0; l < count; l++)
      follow(&steps[l]->next.gains[k], steps[l]->length, steps[l]->next.plan[k], w[l][k]);
    if (count > 1)
      advance_together(steps, w, count, k);
    else
      advance(steps[0], w[0], k);
  }
}

/* Halve each step until it is acceptable. Uses up the list. */
static void line_search(Step **steps, int count) {
  for (int trial = 0; trial < TRIALS && count; trial++) {
    simulate_trials(steps, count);
    int rejected = 0;
    for (int l = 0; l < count; l++) {
      Step *s = steps[l];
      const Merit value = merit(s, s->trial);
      if (acceptable(s, value)) {
        accept(s, value, s->length);
      } else {
        s->length /= 2;
        s->searching = false;
        steps[rejected++] = s;
      }
    }
    count = rejected;
  }
}

/* If the plan is worse than the last step's by `margin`, try carrying on with that one instead. */
static void consider_previous_plan(Step *s, double margin) {
  if (s->solver->keep_plan == KEEP_PLAN_NEVER || !s->slot->planned || !has_policy(s->solver))
    return;
  if (s->merit.value <= s->slot->merit + margin) return;
  follow_previous_plan(s, s->trial);
  const Merit kept = merit(s, s->trial);
  if (!(kept.value < s->merit.value) || kept.violation > 2 * s->merit.violation + NEGLIGIBLE)
    return;
  accept(s, kept, 0);
  for (int k = 0; k < s->N; k++) s->next.gains[k] = s->last.gains[k + 1 < s->N ? k + 1 : k];
}
