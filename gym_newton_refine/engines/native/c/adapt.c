/* The estimator's search, as a library of its own. So it is only compiled for a step that adapts,
 * and the step itself is the same machine code with and without it. */
#include "adapt.h"

void nr_adapt(const Solver *solver, Slot *slot, const lanes *F, const double *error) {
  adapt(solver, slot, F, error);
}
