/* Replay the recorded episode, and compare each action with Python's. */
#include <stdio.h>

#include "recorded.h"

/* Returns the largest error, in tolerances. Where a step failed in Python, its search went far
 * enough for rounding to matter, so only a finite action is asked for. */
static double replay(const Recorded *step) {
  double action[EXPORTED_ACTIONS], worst = 0;
  if (step->restarts) exported_reset();
  if (step->is_split) exported_prepare();
  exported_set_inputs(step->inputs);
  const exported_status status = step->is_split ? exported_feedback(step->observation, action)
                                                : exported_refine(step->observation, NULL, action);
  exported_set_applied(step->applied);
  if (status > EXPORTED_NO_IMPROVEMENT && !step->failed) return INFINITY;
  for (int i = 0; i < EXPORTED_ACTIONS; i++) {
    const double error = fabs(action[i] - step->action[i]);
    if (!isfinite(error)) return INFINITY;
    if (error > 0 && !step->failed) worst = fmax(worst, error / TOLERANCE[i]);
  }
  return worst;
}

int main(void) {
  double worst = 0;
  for (int t = 0; t < STEPS; t++) {
    const double error = replay(&EPISODE[t]);
    if (error > 1)
      printf("Step %d (%s) is off by %.3g tolerances.\n", t,
             exported_status_name(exported_get_report().status), error);
    worst = fmax(worst, error);
  }
  printf("%s: the worst of %d steps is off by %.2g tolerances.\n", worst > 1 ? "FAILED" : "Passed",
         STEPS, worst);
  return worst > 1;
}
