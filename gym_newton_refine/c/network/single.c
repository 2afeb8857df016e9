/* What simulators/actor.py calls between two steps of an environment: the next action. */
#include "network.h"

typedef struct {
  const Network *network;
  Units *units;
  const double *low, *high, *inputs, *moves;
  double *actions;
  int nu, single_precision, stride, corrected; /* `stride` is that of the inputs' rows */
} Acting;

#include "layout.h" /* generated: checks the structures against Python's */

void nr_evaluate(const Acting *a, const double *input, double *output) {
  evaluate_network(a->network, input, output, a->units, (Pass){.exact = true});
}

/* Stage k's action, from the input that the stage before it has left. A NaN stays one. */
void nr_act(const Acting *a, int k) {
  double *action = a->actions + k * a->nu;
  nr_evaluate(a, a->inputs + (k - 1) * a->stride, action);
  for (int i = 0; i < a->nu; i++) {
    double moved = action[i] + (k < a->corrected ? a->moves[k * a->nu + i] : 0);
    moved = moved < a->low[i] ? a->low[i] : moved > a->high[i] ? a->high[i] : moved;
    action[i] = a->single_precision ? (float)moved : moved;
  }
}

int nr_vector_floats(void) { return FLOATS; }

int nr_units_size(void) { return sizeof(Units) * 2; }
