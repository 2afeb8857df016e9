/* The step once more, for the model with a lag, gains and a disturbance. */
#include "target.h"

#if HAS_CORRECTED
#define MODEL_HEADER "../data/corrected_model.h"
#include "step/single.h"

#include "data/corrected_settings.h"

#include "calls.h"

void exported_corrected_(int call, const void *plain) {
  Solver shared;
  memcpy(&shared, plain, sizeof shared);
  solver.slots = shared.slots;
  solver.draft = shared.draft;
  solver.network = shared.network;
  solver.view = shared.view;
  solver.reference = shared.reference;
  solver.reference_length = shared.reference_length;
  try_call((Call)call);
}
#else
typedef int nothing_to_correct; /* C has no empty files */
#endif
