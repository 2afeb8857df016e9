/* All that one environment keeps from step to step, apart from its warm starts. The plain and the
 * corrected model share it. model/records.py explains the fields. */
#pragma once

#include "task.h"

typedef struct {
  double corrected, mismatch, trust, steady_trust, limit_trust, steady_correction[NU], delay, lag;
  double decay, share, actuator_gain[NU][NU], bias[NU], hold[NU], disturbance[TASK_NX];
  double pace[TASK_NX];
} Estimate;

typedef struct {
  double old_level[NU], sent[SENT][NU];
} Commands;

typedef struct {
  double observation[NY], proposal[NU], state[TASK_NX], parameters[TASK_NP];
  double proposed, state_given, idle, stale, reference_table, noise[NU], caution, work_limit;
  double added[NU];
  double action[NU], expected[NU], status, iterations, step_size, predicted_decrease, model_error;
  double fallback[NU], clock, planned, examined, work, unfinished, resumes, regularization,
      measured, duals;
  double expected_cost, cost_spread, cost_level, cost_scale, short_steps;
  double row_size[NG], row_slack[NG], control_reach[NU], span, longest_span, is_slowed;
  double restart_due, restart_wait, avoided[NE], conceded_until, foresight_due, defers;
  double reference_start, warm_start, correction[NU], feedback[NU][TASK_NX];
  Estimate estimate;
  Commands commands;
} Slot;

/* The command of `age` steps ago, from 1 to SENT. */
INLINE const double *sent(const Slot *slot, int age) {
  return slot->commands.sent[((int64_t)slot->clock - age + SENT) % SENT];
}
