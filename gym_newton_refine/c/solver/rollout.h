/* The rollout: the policy, or the previous plan, run through the model. */
#pragma once

#include "riccati.h"
#include "start.h"

/* Clip stage k's control and step the model. The last stage repeats the control before it. */
INLINE void advance(const Step *s, Stage *w, int k) {
  clip_control(s->solver, w[k] + NX);
  model_dynamics(w[k], reference_at(s, k), parameters_at(s, k), w[k + 1]);
  if (k + 1 == s->N) memcpy(w[k + 1] + NX, w[k] + NX, sizeof(double) * NU);
}

/* `advance` for up to LANES environments, one in each lane. Spare lanes repeat the first. */
static void advance_together(Step *const *steps, Stage *const *w, int count, int k) {
  const double *stages[LANES], *references[LANES], *parameters[LANES];
  lanes stage[NW], reference[NR + 1], parameter[NP + 1], next[NX];
  for (int l = 0; l < count; l++) clip_control(steps[l]->solver, w[l][k] + NX);
  EACH_LANE(l) {
    const int i = l < count ? l : 0;
    stages[l] = w[i][k];
    references[l] = reference_at(steps[i], k);
    parameters[l] = parameters_at(steps[i], k);
  }
  to_lanes(stages, stage, NW);
  to_lanes(references, reference, NR);
  to_lanes(parameters, parameter, NP);
  model_dynamics_lanes(stage, reference, parameter, next);
  for (int l = 0; l < count; l++) {
    UNROLL(i, NX) w[l][k + 1][i] = next[i][l];
    if (k + 1 == steps[l]->N) memcpy(w[l][k + 1] + NX, w[l][k] + NX, sizeof(double) * NU);
  }
}

/* Set the control of `w` to that of `nominal`, corrected by a stage's control law. */
INLINE void follow(const Feedback *law, double length, const Stage nominal, Stage w) {
  double dw[NW];
  UNROLL(i, NX) dw[i] = w[i] - nominal[i];
  control_law(law, length, dw);
  UNROLL(i, NU) w[NX + i] = nominal[NX + i] + dw[NX + i];
}

/* Show the rollout's memory a control, and the state that it leads to at stage k. */
static void show(const Step *s, const double *u, const double *x, int k) {
  double action[NU], observation[NY];
  model_action(u, action);
  model_observation(x, reference_at(s, k), s->parameters, observation);
  advance_memory(s->solver->memory, s->memory, action, observation);
}

/* Take the rollout's memory on to stage k. It starts from the measurement, so under a delay it has
 * the commands that are under way to catch up with. */
static const double *observe_through_wrappers(const Step *s, int k) {
  const WrapperMemory *memory = s->solver->memory;
  if (k == 0) {
    copy_memory(memory, s->seen, s->memory);
    return policy_input(memory, s->memory);
  }
  if (k == 1)
    for (int steps = 1; steps <= s->delay_steps; steps++) {
      double x[NX];
      predict_over_delay(s, 0, steps, x);
      show(s, sent(s->slot, s->delay_steps + 1 - steps), x, steps - s->delay_steps);
    }
  show(s, s->rollout[k - 1] + NX, s->rollout[k], k);
  return policy_input(memory, s->memory);
}

/* What the policy sees at stage k: the real observation, and then predicted ones. Call it once for
 * each stage, in order. The result may lie in `scratch`. */
INLINE const double *observe(const Step *s, int k, double *scratch) {
  if (s->solver->memory) return observe_through_wrappers(s, k);
  if (k == 0) return s->slot->observation;
  model_observation(s->rollout[k], reference_at(s, k), s->parameters, scratch);
  return scratch;
}

/* Take the policy's action as stage k's control, unless one was intercepted. */
INLINE void set_control(const Step *s, int k, const double *action) {
  if (k == 0) memcpy(s->slot->expected, action, sizeof s->slot->expected);
  if (k == 0 && s->proposed)
    memcpy(s->rollout[0] + NX, s->anchor, sizeof s->anchor);
  else
    model_control(action, s->rollout[k] + NX);
}

/* Only the action that may be applied has to be the policy's to the last digit. The later ones are
 * a place to start from. */
INLINE bool needs_exact_action(const Step *s, int k) { return k == 0 && !s->proposed; }

INLINE void ask_policy(const Step *s, int k, const double *observation, double *action) {
  const Solver *solver = s->solver;
  if (solver->callback)
    solver->callback(s->index, k, observation, action);
  else
    evaluate_network(solver->network, observation, action, s->units,
                     (Pass){needs_exact_action(s, k), k % 2});
}

static void policy_control(const Step *s, int k) {
  double scratch[NY], action[NU];
  ask_policy(s, k, observe(s, k, scratch), action);
  set_control(s, k, action);
}

/* Run the first `stages` of a plan from its stage `shift`, 0 or 1, on, under its own feedback
 * gains. Where an angle has wrapped, the whole plan moves by that turn. */
static void follow_plan(const Step *s, const WarmStart *planned, int shift, int stages, Stage *w) {
  Stage turns = {0}, nominal;
  memcpy(w[0], s->start, sizeof s->start);
  model_difference(w[0], planned->plan[shift], turns);
  for (int i = 0; i < NX; i++) turns[i] = (w[0][i] - planned->plan[shift][i]) - turns[i];
  for (int k = 0; k < stages; k++) {
    const int stage = shift ? shifted_stage(s, k) : k;
    for (int i = 0; i < NW; i++) nominal[i] = planned->plan[stage][i] + turns[i];
    follow(&planned->feedback[stage], 0, nominal, w[k]);
    advance(s, w, k);
  }
}

/* Hold one control throughout. */
static void hold_control(const Step *s, const double *u, Stage *w) {
  memcpy(w[0], s->start, sizeof s->start);
  for (int k = 0; k < s->N; k++) {
    memcpy(w[k] + NX, u, sizeof(double) * NU);
    advance(s, w, k);
  }
}

/* The previous plan, one stage on. Before there is one, rest. */
static void follow_previous_plan(const Step *s, Stage *w) {
  double rest[NU];
  for (int i = 0; i < NU; i++) rest[i] = s->solver->controls[i].rest;
  if (s->slot->planned)
    follow_plan(s, &s->last, s->slot->clock > 0, s->N, w);
  else
    hold_control(s, rest, w);
}

INLINE bool has_policy(const Solver *solver) { return solver->network || solver->callback; }

static void rollout(const Step *s) {
  if (!has_policy(s->solver)) {
    follow_previous_plan(s, s->rollout);
    return;
  }
  memcpy(s->rollout[0], s->start, sizeof s->start);
  for (int k = 0; k < s->N; k++) {
    policy_control(s, k);
    advance(s, s->rollout, k);
  }
}

/* The same rollout for up to LANES environments, which share each read of the network's weights. */
static void rollout_together(Step *const *steps, int count) {
  Stage *w[LANES];
  for (int l = 0; l < count; l++) {
    w[l] = steps[l]->rollout;
    memcpy(w[l][0], steps[l]->start, sizeof steps[l]->start);
  }
  for (int k = 0; k < steps[0]->N; k++) {
    double scratch[LANES][NY], actions[LANES][NU];
    const double *observations[LANES];
    EACH_LANE(l) observations[l] = l < count ? observe(steps[l], k, scratch[l]) : observations[0];
    Pass pass = {.exact = false};
    for (int l = 0; l < count; l++) pass.exact |= needs_exact_action(steps[l], k);
    for (int l = 0; l < count; l += BATCH) {
      pass.backwards = l / BATCH % 2;
      evaluate_batch(steps[0]->solver->network, &observations[l], actions[l], steps[0]->units,
                     pass);
    }
    for (int l = 0; l < count; l++) set_control(steps[l], k, actions[l]);
    advance_together(steps, w, count, k);
  }
}
