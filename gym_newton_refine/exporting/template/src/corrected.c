/* The step once more, for the model with a lag, gains and a disturbance. */
#include "target.h"

#if HAS_CORRECTED
#define MODEL_HEADER "../../data/corrected_model.h"
#define BORROWED_NETWORK exported_network_
#include "step/host/single.h"

#include "data/corrected_settings.h"

#include "calls.h"

void exported_corrected_(int call, const void *plain) {
  Controller shared;
  memcpy(&shared, plain, sizeof shared);
  controller.slots = shared.slots;
  controller.draft = shared.draft;
  controller.solver.network = shared.solver.network;
  controller.solver.memory = shared.solver.memory;
  controller.solver.reference = shared.solver.reference;
  controller.solver.reference_length = shared.solver.reference_length;
  dispatch((Call)call);
}
#else
typedef int nothing_to_correct; /* C has no empty files */
#endif
