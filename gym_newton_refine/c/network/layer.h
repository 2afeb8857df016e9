/* One layer of a network, and its product with the layer before, in float32. */
#pragma once

#include "../base/vector.h"

#define BATCH (FLOATS / 4) /* observations that share each load of a weight */
#define ROUNDER 0x1.8p23f  /* adding this leaves the nearest whole number in the low bits */

typedef float floats __attribute__((vector_size(4 * FLOATS)));
typedef int32_t ints __attribute__((vector_size(4 * FLOATS)));
typedef uint32_t bits __attribute__((vector_size(4 * FLOATS)));

/* native/packing.py explains the order of the weights. */
typedef struct {
  const floats *weight, *bias;
  const ints *rounded;   /* the weights as pairs of 16-bit integers, or NULL: see rounded.h */
  const floats *quantum; /* what 1 stands for among each output's rounded weights */
  int inputs, outputs, activation;
  int carried;        /* the last outputs, which skip the activation */
  float a, b;         /* the activation's constants */
  float largest_norm; /* of an input for which the rounded weights are accurate enough */
} Layer;

/* A layer's values. The spare vectors keep consecutive Units out of each other's cache sets. */
#define UNIT_VECTORS (MAX_WIDTH / FLOATS + PANEL + 1)
typedef union {
  floats vectors[UNIT_VECTORS];
  float values[UNIT_VECTORS * FLOATS];
} Units;

INLINE int vectors_in(int count) { return (count + FLOATS - 1) / FLOATS; }

INLINE int panels_in(int count) { return (vectors_in(count) + PANEL - 1) / PANEL; }

INLINE float sum_of_floats(floats values) {
  typedef float four __attribute__((vector_size(16)));
  const union {
    floats all;
    four parts[FLOATS / 4];
  } split = {values};
  four part = split.parts[0];
  for (int i = 1; i < FLOATS / 4; i++) part += split.parts[i];
  return (part[0] + part[2]) + (part[1] + part[3]);
}

/* A lone row has too few sums to keep the multipliers busy while each waits for its last term. So
 * it gives every other input to a second set. */
INLINE bool splits_sums(int rows) { return rows == 1 && BATCH > 1; }

#if LANES == 1
/* With no vector unit, a compiler would keep a vector's sums on the stack. */
INLINE void multiply_panels(const Layer *layer, const Units *in, Units *out, const int rows,
                            const uint16_t *listed, int count, bool backwards) {
  enum { WIDTH = PANEL * FLOATS };
  (void)rows, (void)backwards;
  for (int first = 0; first < layer->outputs; first += WIDTH) {
    const float *weight = (const float *)layer->weight + first * layer->inputs;
    float total[WIDTH];
    ALWAYS_UNROLL(o, WIDTH) total[o] = ((const float *)layer->bias)[first + o];
    for (int n = 0; n < count; n++) {
      const int i = listed ? listed[n] : n;
      ALWAYS_UNROLL(o, WIDTH) total[o] += in->values[i] * weight[i * WIDTH + o];
    }
    ALWAYS_UNROLL(o, WIDTH) out->values[first + o] = total[o];
  }
}
#else
/* A wide layer: broadcast each input against a panel of outputs. Only the `count` inputs that are
 * `listed` take part, or the first `count` if that is NULL. Going `backwards` every other time
 * starts on the weights that are still in the first-level cache. */
INLINE void multiply_panels(const Layer *layer, const Units *in, Units *out, const int rows,
                            const uint16_t *listed, int count, bool backwards) {
  const int panels = panels_in(layer->outputs);
  for (int panel = 0; panel < panels; panel++) {
    const int first = PANEL * (backwards ? panels - 1 - panel : panel);
    const floats *weight = layer->weight + first * layer->inputs;
    floats total[BATCH][PANEL], second[PANEL] = {{0}};
    ALWAYS_UNROLL(r, rows)
      ALWAYS_UNROLL(v, PANEL) total[r][v] = layer->bias[first + v];
    for (int n = 0; n < count; n++) {
      const size_t i = listed ? listed[n] : n;
      ALWAYS_UNROLL(r, rows)
        ALWAYS_UNROLL(v, PANEL) total[r][v] += in[r].values[i] * weight[i * PANEL + v];
      if (!splits_sums(rows) || ++n == count) continue;
      const size_t j = listed ? listed[n] : n;
      ALWAYS_UNROLL(v, PANEL) second[v] += in->values[j] * weight[j * PANEL + v];
    }
    ALWAYS_UNROLL(r, rows)
      ALWAYS_UNROLL(v, PANEL)
        out[r].vectors[first + v] = splits_sums(rows) ? total[r][v] + second[v] : total[r][v];
  }
}
#endif

/* A wide layer after a ReLU, which leaves half or more of the inputs at zero. */
INLINE void multiply_sparse(const Layer *layer, const Units *in, Units *out, const int rows,
                            bool backwards) {
  uint16_t listed[MAX_WIDTH + 1];
  int count = 0;
  for (int i = 0; i < layer->inputs; i++) {
    uint32_t any_bits = 0, word;
    ALWAYS_UNROLL(r, rows) {
      memcpy(&word, &in[r].values[i], sizeof word);
      any_bits |= word;
    }
    listed[count] = (uint16_t)i;
    count += any_bits != 0;
  }
  multiply_panels(layer, in, out, rows, listed, count, backwards);
}

/* A narrow layer, such as the last: a dot product for each output. Four share each load of the
 * input. */
INLINE void multiply_rows(const Layer *layer, const Units *in, Units *out) {
  const int count = vectors_in(layer->inputs);
  out->vectors[0] = layer->bias[0];
  for (int first = 0; first < layer->outputs; first += 4) {
    const floats *weight = layer->weight + first * count;
    floats total[4] = {{0}};
    for (int v = 0; v < count; v++)
      ALWAYS_UNROLL(o, 4) total[o] += in->vectors[v] * weight[o * count + v];
    ALWAYS_UNROLL(o, 4) out->values[first + o] += sum_of_floats(total[o]);
  }
}
