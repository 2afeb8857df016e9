/* The line search, on the nonlinear model. */
#pragma once

#include "merit.h"
#include "rollout.h"

/* Make the trial the plan. */
static void accept(Step *s, Merit trial, double step_size) {
  memcpy(s->next.plan, s->trial, sizeof(Stage) * (s->N + 1));
  s->status = STATUS_REFINED;
  s->merit = trial;
  s->slot->step_size = step_size;
}

/* A price on the weighted excess that the step is sure to pay: above its multipliers' norm. */
static double excess_price(const Step *s) {
  lanes squares = {0};
  for (int i = 0; i < NG; i++) {
    const Row *row = &s->solver->rows[i];
    if (row->bounds_control) continue;
    const double weight = s->scales.row[i] * s->scales.row[i] / row->priority;
    for (int b = 0; b < s->block_count; b++) {
      const lanes mu = s->next.multiplier[dual_at(s, i, b)];
      squares += where(applies(row, stages_of(b)), weight * mu * mu, splat(0));
    }
  }
  return PRICE_MARGIN * sqrt(sum(squares));
}

static bool acceptable(const Step *s, Merit trial) {
  const Merit plan = s->merit;
  if (isnan(trial.cost)) return false;
  if (!s->solver->line_search) return true;
  /* No fixed price is enough for every limit, so halving the excess will do too. */
  if (!s->solver->enforces_limits) {
    const bool restores = plan.excess_l1 > NEGLIGIBLE && trial.excess_l1 < plan.excess_l1 / 2;
    return restores || l1_merit(s, trial) < l1_merit(s, plan);
  }
  if (beats_plan(s, trial)) return true;
  /* A good step along a curved limit leaves it a little. The next linearization comes back. */
  const bool relaxed =
      s->round < RELAXED_LINEARIZATIONS && s->round + 1 < s->solver->most_linearizations;
  return relaxed && trial.excess_l2 < TRIAL_EXCESS &&
         excess_price(s) * (trial.weighted_excess - plan.weighted_excess) < plan.cost - trial.cost;
}

/* Run each environment's step through the nonlinear model, under the Riccati gains. */
static void simulate_trials(Step *const *steps, int count) {
  Stage *w[LANES] = {NULL};
  for (int l = 0; l < count; l++) {
    w[l] = steps[l]->trial;
    memcpy(w[l][0], steps[l]->next.plan[0], sizeof(Stage));
  }
  for (int k = 0; k < steps[0]->N; k++) {
    for (int l = 0; l < count; l++)
      follow(&steps[l]->next.feedback[k], steps[l]->length, steps[l]->next.plan[k], w[l][k]);
    if (MEMBERS > 1 && count > 1)
      advance_together(steps, w, count, k);
    else
      advance(steps[0], w[0], k);
  }
}

/* Halve each step until it is acceptable. Uses up the list. */
static void line_search(Step **steps, int count) {
  const int trials = steps[0]->round < steps[0]->solver->linearizations ? TRIALS : RECOVERY_TRIALS;
  for (int trial = 0; trial < trials && count; trial++) {
    simulate_trials(steps, count);
    int rejected = 0;
    for (int l = 0; l < count; l++) {
      Step *s = steps[l];
      const Merit value = merit(s, s->trial);
      if (acceptable(s, value)) {
        accept(s, value, s->length);
      } else if (may_try_again(s->slot)) {
        s->length /= 2;
        steps[rejected++] = s;
      }
    }
    count = rejected;
  }
}
