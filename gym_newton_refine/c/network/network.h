/* A multilayer perceptron, for one observation or several at once. */
#pragma once

#include "activation.h"
#include "rounded.h"

typedef struct {
  const double *mean, *inverse_std, *limit;  /* of the observation */
  const double *offset, *scale, *low, *high; /* of the action */
  int depth;
  Layer layers[MAX_LAYERS];
} Network;

/* How to evaluate it. Only a pass that is not `exact` may use rounded weights. */
typedef struct {
  bool exact, backwards;
} Pass;

INLINE bool is_relu(const Layer *layer) {
  return layer->activation == ACTIVATION_CLIP && layer->a == 0;
}

INLINE void multiply(const Network *network, const Layer *layer, const Units *in, Units *out,
                     const int rows, Pass pass) {
  if (layer->outputs <= FLOATS / 2)
    for (int r = 0; r < rows; r++) multiply_rows(layer, &in[r], &out[r]);
  else if (layer > network->layers && is_relu(layer - 1))
    multiply_sparse(layer, in, out, rows, pass.backwards);
  else if (CAN_ROUND && layer->rounded && !pass.exact)
    multiply_rounded(layer, in, out, rows, pass.backwards);
  else
    multiply_panels(layer, in, out, rows, NULL, layer->inputs, pass.backwards);
}

/* Map `rows` observations to actions. `rows` is a constant, 1 or BATCH; `scratch` has twice as many
 * Units. */
INLINE void evaluate_rows(const Network *network, const double *const *observations,
                          double *actions, Units *scratch, const int rows, Pass pass) {
  Units *in = scratch, *out = scratch + rows;
  const int inputs = network->layers[0].inputs;
  for (int r = 0; r < rows; r++) {
    in[r].vectors[(inputs - 1) / FLOATS] = (floats){0};
    for (int i = 0; i < inputs; i++) {
      const double centred = (observations[r][i] - network->mean[i]) * network->inverse_std[i];
      in[r].values[i] = (float)clip(centred, -network->limit[i], network->limit[i]);
    }
  }
  for (const Layer *layer = network->layers; layer < network->layers + network->depth; layer++) {
    multiply(network, layer, in, out, rows, pass);
    for (int r = 0; r < rows; r++) activate(layer, out[r].vectors);
    Units *next = in;
    in = out;
    out = next;
  }
  const int outputs = network->layers[network->depth - 1].outputs;
  for (int r = 0; r < rows; r++)
    for (int i = 0; i < outputs; i++)
      actions[r * outputs + i] = clip(network->offset[i] + network->scale[i] * in[r].values[i],
                                      network->low[i], network->high[i]);
}

#ifdef BORROWED_NETWORK /* an export's second model calls the first one's code, to save flash */
void BORROWED_NETWORK(const Network *, const double *, double *, Units *, Pass);
#define evaluate_network BORROWED_NETWORK
#else
static void evaluate_network(const Network *network, const double *observation, double *action,
                             Units *scratch, Pass pass) {
  evaluate_rows(network, &observation, action, scratch, 1, pass);
}
#endif

static void evaluate_batch(const Network *network, const double *const observations[BATCH],
                           double *actions, Units *scratch, Pass pass) {
  evaluate_rows(network, observations, actions, scratch, BATCH, pass);
}
