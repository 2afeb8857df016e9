/* An episode that was recorded in Python, with the model as the plant. */
#pragma once

#include <math.h>

#include "exported_refine.h"

typedef struct {
  int restarts; /* whether a reset came first */
  int is_split; /* into prepare and feedback */
  int failed;
  double observation[EXPORTED_OBSERVATIONS];
  double inputs[EXPORTED_INPUTS + 1];
  double action[EXPORTED_ACTIONS];  /* the controller's, */
  double applied[EXPORTED_ACTIONS]; /* and the one that the plant got */
} Recorded;

#include "episode.h"

#define STEPS ((int)(sizeof EPISODE / sizeof *EPISODE))
