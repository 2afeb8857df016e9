/* What engines/native/network.py calls between two steps of an environment: one network, once. */
#include "network.h"

typedef struct {
  const Network *network;
  const double *input;
  double *output;
  Units *units;
} Call;

#include "layout.h" /* generated: checks the structures against Python's */

void nr_evaluate(const Call *call) {
  evaluate_network(call->network, call->input, call->output, call->units, (Pass){.exact = true});
}

int nr_vector_floats(void) { return FLOATS; }

int nr_units_size(void) { return sizeof(Units) * 2; }
