/* Portable vector types (GCC and Clang), and the few functions that the step needs on them. */
#pragma once

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "constants.h" /* from definitions.py */

/* The doubles and the floats in a vector. An export chooses its own. */
#ifndef LANES
#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define FLOATS (2 * LANES)
#endif

#if __FINITE_MATH_ONLY__
#error "The step's fallbacks must see NaN. Build it without -ffast-math and -Ofast."
#endif

#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE(l) for (int l = 0; l < LANES; l++)
#define ALWAYS_UNROLL(i, count) _Pragma("GCC unroll 128") for (int i = 0; i < (count); i++)

/* One value at LANES consecutive stages, or in LANES environments. */
typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

/* Four neighbours in a matrix row; and as many as a vector holds, if that is more. */
#define SPAN (LANES > 4 ? LANES : 4)
typedef double quad __attribute__((vector_size(32)));
typedef double span __attribute__((vector_size(8 * SPAN)));

INLINE lanes splat(double value) { return value - (lanes){0}; }

INLINE lanes where(mask condition, lanes yes, lanes no) {
  return (lanes)((condition & (mask)yes) | (~condition & (mask)no));
}

/* `where` for one number. Unlike ?:, it has no branch. */
INLINE double pick(bool condition, double yes, double no) {
  const uint64_t all = -(uint64_t)condition;
  uint64_t a, b;
  memcpy(&a, &yes, sizeof a), memcpy(&b, &no, sizeof b);
  a = (all & a) | (~all & b);
  memcpy(&yes, &a, sizeof a);
  return yes;
}

/* These three pass a NaN in their first argument through, so that it gets noticed. x86 has an
 * instruction for the first two, which a compiler does not find. */
#if defined(__AVX512F__) && LANES == 8 || defined(__AVX__) && LANES == 4
INLINE lanes at_least(lanes value, lanes low) {
  __asm__("vmaxpd %1, %2, %0" : "=v"(value) : "vm"(value), "v"(low));
  return value;
}
INLINE lanes at_most(lanes value, lanes high) {
  __asm__("vminpd %1, %2, %0" : "=v"(value) : "vm"(value), "v"(high));
  return value;
}
#else
INLINE lanes at_least(lanes value, lanes low) { return where(value < low, low, value); }
INLINE lanes at_most(lanes value, lanes high) { return where(value > high, high, value); }
#endif
INLINE double clip(double value, double low, double high) {
  const double raised = value < low ? low : value;
  return raised > high ? high : raised;
}

INLINE double sum(lanes values) {
  double total = 0;
  EACH_LANE(l) total += values[l];
  return total;
}

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

INLINE double largest(lanes values) {
  double each[LANES];
  memcpy(each, &values, sizeof each);
  for (int half = LANES / 2; half; half /= 2)
    for (int l = 0; l < half; l++) each[l] = larger(each[l], each[l + half]);
  return each[0];
}

INLINE double smallest(lanes values) { return -largest(-values); }

INLINE bool any(mask condition) {
  int64_t found = 0;
  EACH_LANE(l) found |= condition[l];
  return found;
}

INLINE bool all_finite(const double *values, int count) {
  bool finite = true;
  for (int i = 0; i < count; i++) finite &= isfinite(values[i]) != 0;
  return finite;
}

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
typedef int64_t quad_index __attribute__((vector_size(32)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (quad_index){__VA_ARGS__})
#endif

/* Transpose a 4 x 4 tile. The strides are in quads. */
INLINE void transpose(const quad *from, int from_stride, quad *to, int to_stride) {
  const quad a = from[0], b = from[from_stride], c = from[2 * from_stride],
             d = from[3 * from_stride];
  const quad even_ab = SHUFFLE(a, b, 0, 4, 2, 6), odd_ab = SHUFFLE(a, b, 1, 5, 3, 7);
  const quad even_cd = SHUFFLE(c, d, 0, 4, 2, 6), odd_cd = SHUFFLE(c, d, 1, 5, 3, 7);
  to[0] = SHUFFLE(even_ab, even_cd, 0, 1, 4, 5);
  to[to_stride] = SHUFFLE(odd_ab, odd_cd, 0, 1, 4, 5);
  to[2 * to_stride] = SHUFFLE(even_ab, even_cd, 2, 3, 6, 7);
  to[3 * to_stride] = SHUFFLE(odd_ab, odd_cd, 2, 3, 6, 7);
}

/* Turn LANES rows of `width` values into `width` lanes. */
INLINE void to_lanes(const double *const rows[LANES], lanes *out, const int width) {
  const int tiled = LANES < 4 ? 0 : width / 4 * 4;
  for (int l = 0; l < LANES; l += 4)
#pragma GCC unroll 8
    for (int i = 0; i < tiled; i += 4) {
      quad tile[4];
      ALWAYS_UNROLL(j, 4) memcpy(&tile[j], rows[l + j] + i, sizeof(quad));
      transpose(tile, 1, (quad *)&out[i] + l / 4, LANES / 4);
    }
  for (int i = tiled; i < width; i++) {
    lanes column = {0};
    EACH_LANE(l) column[l] = rows[l][i];
    out[i] = column;
  }
}
