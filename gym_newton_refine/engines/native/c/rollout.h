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

/* `advance` for up to LANES environments, one in each lane. Spare lanes repeat the first. */
static void advance_together(Step *const *steps, Stage *const *w, int count, int k) {
  const double *stages[LANES], *references[LANES], *parameters[LANES];
  lanes stage[NW], reference[NR + 1], parameter[NP + 1], next[NX];
  for (int l = 0; l < count; l++) clip_control(steps[l]->solver, w[l][k] + NX);
  EACH_LANE(l) {
    const int i = l < count ? l : 0;
    stages[l] = w[i][k], references[l] = reference_at(steps[i], k),
    parameters[l] = steps[i]->slot->parameters;
  }
  to_lanes(stages, stage, NW), to_lanes(references, reference, NR),
      to_lanes(parameters, parameter, NP);
  model_dynamics_lanes(stage, reference, parameter, next);
  for (int l = 0; l < count; l++) {
    UNROLL(i, NX) w[l][k + 1][i] = next[i][l];
    if (k + 1 == steps[l]->N) memcpy(w[l][k + 1] + NX, w[l][k] + NX, sizeof(double) * NU);
  }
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
  if (k == 0)
    memcpy(observation, s->slot->observation, sizeof(double) * NY);
  else
    model_observation(s->rollout[k], reference_at(s, k), s->slot->parameters, observation);
}

/* Take the policy's action as stage k's control, unless one was intercepted. */
INLINE void set_control(const Step *s, int k, const double *action) {
  if (k == 0) memcpy(s->slot->expected, action, sizeof s->slot->expected);
  if (k == 0 && s->proposed)
    memcpy(s->rollout[0] + NX, s->anchor, sizeof s->anchor);
  else
    model_control(action, s->rollout[k] + NX);
}

static void policy_control(const Step *s, int k) {
  const Solver *solver = s->solver;
  double observation[NY], action[NU];
  observe(s, k, observation);
  if (solver->callback)
    solver->callback(s->index, k, observation, action);
  else
    evaluate_network(solver->network, observation, action, s->units, 1);
  set_control(s, k, action);
}

/* A predicted state as it would be measured. The two differ where an angle wraps round. */
static void as_measured(const Step *s, const double *x, double *measured) {
  double observation[NY];
  model_observation(x, reference_at(s, 0), s->slot->parameters, observation);
  if (s->slot->state_given)
    memcpy(measured, x, sizeof(double) * NX);
  else
    model_state(observation, measured);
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
      for (int i = 0; i < NW; i++)
        nominal[i] = s->previous_plan[shifted][i] + (i < NX ? wrap[i] : 0);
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

/* A batch's warm starts do not fit in cache. The network leaves the memory bus idle, so fetch
 * stage k's share of them meanwhile. */
INLINE void prefetch_memory(const Step *s, int k) {
  const size_t share = ((char *)(s->previous_plan + s->N) - (char *)s->slack) / s->N + 1;
  for (size_t at = 0; at < share; at += 64)
    __builtin_prefetch((char *)s->slack + k * share + at, 1, 2);
  for (size_t at = 0; at < sizeof(Gain); at += 64)
    __builtin_prefetch((char *)&s->gains[k] + at, 1, 2);
}

/* The same rollout for up to LANES environments, which share each read of the network's weights. */
static void rollout_together(Step *const *steps, int count) {
  Stage *w[LANES];
  for (int l = 0; l < count; l++)
    w[l] = memcpy(steps[l]->rollout, steps[l]->slot->state, sizeof(double) * NX);
  for (int k = 0; k < steps[0]->N; k++) {
    double observations[LANES][NY], actions[LANES][NU];
    EACH_LANE(l) observe(steps[l < count ? l : 0], k, observations[l]);
    for (int l = 0; l < count; l += BATCH)
      evaluate_network(steps[0]->solver->network, observations[l], actions[l], steps[0]->units,
                       BATCH);
    for (int l = 0; l < count; l++)
      set_control(steps[l], k, actions[l]), prefetch_memory(steps[l], k);
    advance_together(steps, w, count, k);
  }
}
