/* A multilayer perceptron in float32, for one observation or several at once. */
#pragma once

#include "constants.h"
#include "vector.h"

#define FLOATS (2 * LANES)
#define BATCH (LANES / 2) /* observations that share each load of a weight */

typedef float floats __attribute__((vector_size(4 * FLOATS)));
typedef int32_t ints __attribute__((vector_size(4 * FLOATS)));
typedef uint32_t bits __attribute__((vector_size(4 * FLOATS)));

typedef struct {
  const floats *weight, *bias; /* see PackedNetwork in structs.py */
  int inputs, outputs, activation;
  float a, b; /* the activation's constants */
} Layer;

typedef struct {
  const double *mean, *inverse_std, *limit;  /* of the observation */
  const double *offset, *scale, *low, *high; /* of the action */
  int depth;
  Layer layers[MAX_LAYERS];
} Network;

/* A layer's values. The spare vector keeps consecutive Units out of each other's cache sets. */
typedef union {
  floats vectors[MAX_WIDTH / FLOATS + 1];
  float values[MAX_WIDTH];
} Units;

INLINE floats choose(ints condition, floats yes, floats no) {
  return (floats)((condition & (ints)yes) | (~condition & (ints)no));
}

INLINE floats clamp(floats z, float low, float high) {
  z = choose(z < low, low - (floats){0}, z);
  return choose(z > high, high - (floats){0}, z);
}

typedef struct {
  floats top, bottom;
} Ratio;

/* exp(z), by a (3, 3) Pade approximant. Callers fold its division into their own. */
INLINE Ratio exponential(floats z) {
  z = clamp(z, -30, 30);
  const floats shifted = z * (float)M_LOG2E + 0x1.8p23f; /* the power of two is in the low bits */
  const floats r = z - (shifted - 0x1.8p23f) * (float)M_LN2, r2 = r * r;
  const floats even = 1 + r2 * 0.1f, odd = r * (0.5f + r2 * (1.f / 120));
  return (Ratio){(floats)((bits)(even + odd) + ((bits)shifted << 23)), even - odd};
}

INLINE floats sigmoid(floats z) {
  const Ratio e = exponential(z);
  return e.top / (e.top + e.bottom);
}

INLINE floats activation(const Layer *layer, int kind, floats z) {
  Ratio e;
  switch (kind) {
    case ACTIVATION_TANH:
      e = exponential(z + z);
      return (e.top - e.bottom) / (e.top + e.bottom);
    case ACTIVATION_CLIP:
      return clamp(z, layer->a, layer->b);
    case ACTIVATION_LEAKY_RELU:
      return choose(z > 0, z, layer->a * z);
    case ACTIVATION_ELU:
      e = exponential(z);
      return layer->b * choose(z > 0, z, layer->a * (e.top - e.bottom) / e.bottom);
    case ACTIVATION_SIGMOID:
      return sigmoid(z);
    case ACTIVATION_SILU:
      return z * sigmoid(z);
    case ACTIVATION_MISH:
      e = exponential(z);
      e.top *= e.top + 2 * e.bottom;
      return z * (e.top / (e.top + 2 * e.bottom * e.bottom));
    case ACTIVATION_GELU_TANH:
      return z * sigmoid(1.5957691216f * (z + 0.044715f * z * z * z));
    case ACTIVATION_SOFTPLUS:
      for (int i = 0; i < FLOATS; i++)
        if (layer->a * z[i] < 20) z[i] = log1pf(expf(layer->a * z[i])) / layer->a;
      return z;
    case ACTIVATION_GELU:
      for (int i = 0; i < FLOATS; i++) z[i] *= (1 + erff(z[i] * (float)M_SQRT1_2)) / 2;
      return z;
    default:
      return z;
  }
}

static void activate(const Layer *layer, floats *z) {
  const int count = (layer->outputs + FLOATS - 1) / FLOATS;
  if (layer->activation == ACTIVATION_TANH) /* the usual one gets a loop without the switch */
    for (int i = 0; i < count; i++) z[i] = activation(layer, ACTIVATION_TANH, z[i]);
  else if (layer->activation != ACTIVATION_IDENTITY)
    for (int i = 0; i < count; i++) z[i] = activation(layer, layer->activation, z[i]);
}

/* A wide layer: broadcast each input against a panel of outputs. Going `backwards` every other
 * time starts on the weights that are still in the first-level cache. */
INLINE void multiply_panels(const Layer *layer, const Units *in, Units *out, const int rows,
                            bool backwards) {
  const int panels = (layer->outputs + PANEL * FLOATS - 1) / (PANEL * FLOATS);
  for (int panel = 0; panel < panels; panel++) {
    const int first = PANEL * (backwards ? panels - 1 - panel : panel);
    const floats *weight = layer->weight + first * layer->inputs;
    floats total[BATCH][PANEL];
    ALWAYS_UNROLL(r, rows)
      ALWAYS_UNROLL(v, PANEL) total[r][v] = layer->bias[first + v];
    for (int n = 0; n < layer->inputs; n++) {
      const int i = backwards ? layer->inputs - 1 - n : n;
      ALWAYS_UNROLL(r, rows)
        ALWAYS_UNROLL(v, PANEL) total[r][v] += in[r].values[i] * weight[i * PANEL + v];
    }
    ALWAYS_UNROLL(r, rows)
      ALWAYS_UNROLL(v, PANEL) out[r].vectors[first + v] = total[r][v];
  }
}

/* A narrow layer, such as the last: a dot product for each output. */
INLINE void multiply_rows(const Layer *layer, const Units *in, Units *out) {
  typedef float four __attribute__((vector_size(16)));
  const int count = (layer->inputs + FLOATS - 1) / FLOATS;
  out->vectors[0] = layer->bias[0];
  for (int o = 0; o < layer->outputs; o++) {
    union {
      floats all;
      four parts[FLOATS / 4];
    } total = {{0}};
    for (int v = 0; v < count; v++) total.all += in->vectors[v] * layer->weight[o * count + v];
    four part = total.parts[0];
    for (int i = 1; i < FLOATS / 4; i++) part += total.parts[i];
    out->values[o] += (part[0] + part[2]) + (part[1] + part[3]);
  }
}

/* Map `rows` observations to actions. `rows` is a constant, 1 or BATCH; `scratch` has twice as many
 * Units. */
INLINE void evaluate_network(const Network *network, const double *const *observations,
                             double *actions, Units *scratch, const int rows, bool backwards) {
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
    if (layer->outputs > FLOATS / 2 && backwards)
      multiply_panels(layer, in, out, rows, true);
    else if (layer->outputs > FLOATS / 2)
      multiply_panels(layer, in, out, rows, false);
    else
      for (int r = 0; r < rows; r++) multiply_rows(layer, &in[r], &out[r]);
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
