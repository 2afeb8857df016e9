/* The rollout: the policy, or the previous plan, run through the model. */
#pragma once

#include "riccati.h"

INLINE void clip_control(const Solver *solver, double *u) {
  for (int i = 0; i < NU; i++) u[i] = clip(u[i], solver->controls[i].low, solver->controls[i].high);
}

/* Clip stage k's control and step the model. The last stage repeats the control before it. */
INLINE void advance(const Step *s, Stage *w, int k) {
  clip_control(s->solver, w[k] + NX);
  model_dynamics(w[k], reference_at(s, k), s->slot->parameters, w[k + 1]);
  if (k + 1 == s->N) memcpy(w[k + 1] + NX, w[k] + NX, sizeof(double) * NU);
}

/* Set the control of `w` to that of `nominal`, corrected by a stage's control law. */
INLINE void follow(const Gain *gain, double length, const Stage nominal, Stage w) {
  double dw[NW];
  for (int i = 0; i < NX; i++) dw[i] = w[i] - nominal[i];
  control_law(gain, length, dw);
  for (int i = NX; i < NW; i++) w[i] = nominal[i] + dw[i];
}

/* What the policy sees at stage k: the real observation, and then predicted ones. */
INLINE void observe(const Step *s, int k, double *observation) {
  if (k == 0) memcpy(observation, s->slot->observation, sizeof(double) * NY);
  else model_observation(s->rollout[k], reference_at(s, k), s->slot->parameters, observation);
}

static void policy_control(const Step *s, int k) {
  const Solver *solver = s->solver;
  const bool intercepted = k == 0 && s->proposed;
  double observation[NY], action[NU];
  observe(s, k, observation);
  if (solver->callback) solver->callback(s->index, k, observation, action); /* it may have a memory to feed */
  else if (!intercepted) evaluate_network(solver->network, observation, action, s->units, 1);
  if (intercepted) memcpy(s->rollout[0] + NX, s->anchor, sizeof s->anchor);
  else model_control(action, s->rollout[k] + NX);
}

/* A predicted state as it would be measured. The two differ where an angle wraps round. */
static void as_measured(const Step *s, const double *x, double *measured) {
  double observation[NY];
  model_observation(x, reference_at(s, 0), s->slot->parameters, observation);
  if (s->slot->state_given) memcpy(measured, x, sizeof(double) * NX);
  else model_state(observation, measured);
}

/* The previous plan, one stage on, under its own feedback gains. Before there is one, rest. */
static void follow_previous_plan(const Step *s, Stage *w) {
  double wrap[NX];
  if (s->slot->planned) as_measured(s, s->previous_plan[1], wrap);
  for (int i = 0; i < NX && s->slot->planned; i++) wrap[i] -= s->previous_plan[1][i];
  memcpy(w[0], s->slot->state, sizeof s->slot->state);
  for (int k = 0; k < s->N; k++) {
    if (s->slot->planned) {
      const int shifted = k + 1 < s->N ? k + 1 : k;
      Stage nominal;
      for (int i = 0; i < NW; i++) nominal[i] = s->previous_plan[shifted][i] + (i < NX ? wrap[i] : 0);
      follow(&s->previous_gains[shifted], 0, nominal, w[k]);
    } else {
      for (int i = 0; i < NU; i++) w[k][NX + i] = s->solver->controls[i].rest;
    }
    advance(s, w, k);
  }
}

INLINE bool has_policy(const Solver *solver) { return solver->network || solver->callback; }

static void rollout(const Step *s) {
  if (!has_policy(s->solver)) return follow_previous_plan(s, s->rollout);
  memcpy(s->rollout[0], s->slot->state, sizeof s->slot->state);
  for (int k = 0; k < s->N; k++) {
    policy_control(s, k);
    advance(s, s->rollout, k);
  }
}

/* The same rollout for up to LANES environments in step: the network is read once for each BATCH
 * of them, and the dynamics take one lane each. Spare lanes repeat the last environment. */
static void rollout_together(const Step *steps, int count) {
  const Solver *solver = steps->solver;
  const Step *lane[LANES];
  lanes w[NW], next[NX], reference[NR + 1], parameters[NP + 1];
  bool all_proposed = true;
  EACH_LANE(l) {
    lane[l] = &steps[l < count ? l : count - 1];
    all_proposed &= lane[l]->proposed;
    memcpy(lane[l]->rollout[0], lane[l]->slot->state, sizeof(double) * NX);
    for (int i = 0; i < NX; i++) w[i][l] = lane[l]->slot->state[i];
    for (int i = 0; i < NP; i++) parameters[i][l] = lane[l]->slot->parameters[i];
  }
  for (int k = 0; k < steps->N; k++) {
    double observations[LANES][NY], actions[LANES][NU];
    EACH_LANE(l) observe(lane[l], k, observations[l]);
    for (int l = 0; l < count && (k > 0 || !all_proposed); l += BATCH)
      evaluate_network(solver->network, observations[l], actions[l], steps->units, BATCH);
    EACH_LANE(l) {
      double *u = lane[l]->rollout[k] + NX;
      if (k == 0 && lane[l]->proposed) memcpy(u, lane[l]->anchor, sizeof(double) * NU);
      else if (l < count) model_control(actions[l], u);
      clip_control(solver, u);
      const double *row = reference_at(lane[l], k);
      for (int i = 0; i < NU; i++) w[NX + i][l] = u[i];
      for (int i = 0; i < NR; i++) reference[i][l] = row[i];
    }
    model_dynamics_lanes(w, reference, parameters, next);
    memcpy(w, next, sizeof next);
    for (int l = 0; l < count; l++)
      for (int i = 0; i < NW; i++) steps[l].rollout[k + 1][i] = w[i][l];
  }
}
