/* A wide layer in 16-bit integers, which x86 multiplies twice as fast as floats, and whose weights
 * take half the cache.
 *
 * The input is scaled to a norm of ROUNDED_NORM, and each output's weights to at most twice that.
 * So no entry overflows 16 bits, and by the Cauchy-Schwarz inequality no sum overflows 32. */
#pragma once

#include "layer.h"

#if (defined(__AVX512BW__) && FLOATS == 16) || (defined(__AVX2__) && FLOATS == 8)
#define CAN_ROUND 1

typedef int16_t shorts __attribute__((vector_size(2 * FLOATS)));

typedef union {
  shorts vectors[UNIT_VECTORS];
  int32_t pairs[UNIT_VECTORS * FLOATS / 2];
} RoundedUnits;

/* Add to each total the dot product of its pair of weights with the pair of inputs. The header of
 * intrinsics would add half a second to every build. */
INLINE ints add_products(ints total, ints weights, int32_t pair) {
  ints inputs = pair - (ints){0};
#if defined(__AVX512VNNI__) && FLOATS == 16
  __asm__("vpdpwssd %2, %1, %0" : "+v"(total) : "v"(inputs), "vm"(weights));
  return total;
#else
  __asm__("vpmaddwd %2, %1, %0" : "=v"(inputs) : "v"(inputs), "vm"(weights));
  return total + inputs;
#endif
}

/* Returns the norm of the units. */
INLINE float round_units(const Units *in, int count, RoundedUnits *out) {
  floats squares = {0};
  for (int v = 0; v < vectors_in(count); v++) squares += in->vectors[v] * in->vectors[v];
  const float norm = sqrtf(sum_of_floats(squares) + 1e-30f), scale = ROUNDED_NORM / norm;
  for (int v = 0; v < vectors_in(count); v++)
    out->vectors[v] = __builtin_convertvector((ints)(in->vectors[v] * scale + ROUNDER), shorts);
  return norm;
}

/* As `multiply_panels`. A row whose input is too large for accuracy is done again in floats. */
INLINE void multiply_rounded(const Layer *layer, const Units *in, Units *out, const int rows,
                             bool backwards) {
  RoundedUnits inputs[BATCH];
  float norms[BATCH];
  ALWAYS_UNROLL(r, rows) norms[r] = round_units(&in[r], layer->inputs, &inputs[r]);
  const int panels = panels_in(layer->outputs), pairs = (layer->inputs + 3) / 4 * 2;
  for (int panel = 0; panel < panels; panel++) {
    const int first = PANEL * (backwards ? panels - 1 - panel : panel);
    const ints *weight = layer->rounded + first * pairs;
    ints total[BATCH][PANEL] = {{{0}}};
#pragma GCC unroll 2
    for (ptrdiff_t n = 0, i = backwards ? pairs - 2 : 0; n < pairs; n += 2, i += backwards ? -2 : 2)
      ALWAYS_UNROLL(odd, 2)
        ALWAYS_UNROLL(r, rows) {
          ints *sums = total[splits_sums(rows) ? odd : r];
          ALWAYS_UNROLL(v, PANEL)
            sums[v] =
                add_products(sums[v], weight[(i + odd) * PANEL + v], inputs[r].pairs[i + odd]);
        }
    ALWAYS_UNROLL(r, rows)
      ALWAYS_UNROLL(v, PANEL) {
        const ints whole = splits_sums(rows) ? total[0][v] + total[1][v] : total[r][v];
        const floats quantum = layer->quantum[first + v] * (norms[r] * (1.f / ROUNDED_NORM));
        out[r].vectors[first + v] =
            layer->bias[first + v] + quantum * __builtin_convertvector(whole, floats);
      }
  }
  for (int r = 0; r < rows; r++)
    if (!(norms[r] <= layer->largest_norm))
      multiply_panels(layer, &in[r], &out[r], 1, NULL, layer->inputs, backwards);
}
#else
#define CAN_ROUND 0
#define multiply_rounded(...) (void)0
#endif
