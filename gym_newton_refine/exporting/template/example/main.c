/* A control loop. The recorded episode stands in for the sensors, and printf for the motors. */
#include <stdio.h>

#include "exported_refine.h"

#include "../check/recorded.h"

static const double *wait_for_sensors(int t) { return EPISODE[t].observation; }

static void drive_actuators(const double *action, exported_status status) {
  for (int i = 0; i < EXPORTED_ACTIONS; i++) printf("%10.4g ", action[i]);
  printf(" %s\n", exported_status_name(status));
}

int main(void) {
  double action[EXPORTED_ACTIONS];
  exported_reset();
  for (int t = 0; t < 5; t++) {
    if (EXPORTED_INPUTS) exported_set_inputs(EPISODE[t].inputs);
    const exported_status status = exported_feedback(wait_for_sensors(t), action);
    drive_actuators(action, status);
    exported_prepare();
  }
  return 0;
}
