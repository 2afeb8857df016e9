/* All that one environment keeps from step to step, apart from its warm starts. The plain and the
 * corrected model share it. engines/slot.py explains the fields. */
#pragma once

#include "task.h"

typedef struct {
  double kind, first, second, factor, evidence;
} Slip;

typedef struct {
  double corrected, delay, lag;
  double decay, share, gain[NU], bias[NU], hold[NU], disturbance[PLANT_NX];
  Slip slip;
} Estimate;

typedef struct {
  double valid, surprising, change[PLANT_NX], response[PLANT_NX], B[PLANT_NX][NU];
} Sample;

typedef struct {
  double since, settled, due, fresh_until, measured, state[PLANT_NX], reference[NR],
      parameters[PLANT_NP];
  double motion[PLANT_NX], peak[PLANT_NX], least[PLANT_NX], floor[PLANT_NX];
  double usual_error[PLANT_NX], stray[PLANT_NX], usual_stray[PLANT_NX];
  double leaning[PLANT_NX], turned[PLANT_NX], steady_from[PLANT_NX];
  double old_level[NU], sent[SENT][NU];
  Sample samples[WINDOW];
} History;

typedef struct {
  double observation[NY], proposal[NU], state[PLANT_NX], parameters[PLANT_NP];
  double proposed, state_given, idle, scored;
  double action[NU], expected[NU], status, iterations, step_size, gain, model_error;
  double fallback[NU], clock, planned, duals;
  double expected_cost, cost_spread, cost_level, cost_scale, short_steps;
  double row_size[NG], row_slack[NG], warm_start;
  Estimate estimate;
  History history;
} Slot;

INLINE bool is_mismatched(const Slot *slot) { return slot->estimate.slip.kind != SLIP_NONE; }

/* The command of `age` steps ago, from 1 to SENT. */
INLINE const double *sent(const Slot *slot, int age) {
  return slot->history.sent[((int64_t)slot->clock - age + SENT) % SENT];
}
