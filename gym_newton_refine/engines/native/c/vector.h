/* Portable vector types (GCC and Clang), and the few functions that the step needs on them. */
#pragma once

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* The doubles and the floats in a vector. An export chooses its own. */
#ifndef LANES
#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define FLOATS (2 * LANES)
#endif

#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE(l) for (int l = 0; l < LANES; l++)
#define ALWAYS_UNROLL(i, count) _Pragma("GCC unroll 128") for (int i = 0; i < (count); i++)

/* One value at LANES consecutive stages, or in LANES environments. */
typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

/* Four neighbours in a matrix row. */
typedef double quad __attribute__((vector_size(32)));

INLINE lanes splat(double value) { return value - (lanes){0}; }

INLINE lanes where(mask condition, lanes yes, lanes no) {
  return (lanes)((condition & (mask)yes) | (~condition & (mask)no));
}

/* These three pass a NaN in their first argument through, so that it gets noticed. */
INLINE lanes at_least(lanes value, lanes low) { return where(value < low, low, value); }
INLINE lanes at_most(lanes value, lanes high) { return where(value > high, high, value); }
INLINE double clip(double value, double low, double high) {
  return value < low ? low : value > high ? high : value;
}

INLINE double sum(lanes values) {
  double total = 0;
  EACH_LANE(l) total += values[l];
  return total;
}

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

INLINE double largest(lanes values) {
  double pairs[LANES / 2];
  for (int l = 0; l < LANES / 2; l++) pairs[l] = larger(values[l], values[l + LANES / 2]);
  for (int half = LANES / 4; half; half /= 2)
    for (int l = 0; l < half; l++) pairs[l] = larger(pairs[l], pairs[l + half]);
  return pairs[0];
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
  for (int l = 0; l < LANES; l += 4)
    for (int i = 0; i + 4 <= width; i += 4) {
      quad tile[4];
      ALWAYS_UNROLL(j, 4) memcpy(&tile[j], rows[l + j] + i, sizeof(quad));
      transpose(tile, 1, (quad *)&out[i] + l / 4, LANES / 4);
    }
  for (int i = width / 4 * 4; i < width; i++)
    EACH_LANE(l) out[i][l] = rows[l][i];
}

/* Sine and cosine together, without a branch or a call, so that a loop over it vectorizes.
 * Within 2 ulp of 1 for angles up to 1e6. */
INLINE void sine_cosine(double angle, double *sine, double *cosine) {
  typedef union {
    double real;
    uint64_t bits;
  } word;

  /* Adding 1.5 * 2^52 leaves the nearest number of quarter turns in the low bits. */
  const word turns = {angle * M_2_PI + 0x1.8p52};
  const double n = turns.real - 0x1.8p52;
  const double r = (angle - n * 0x1.921fb544p0) - n * 0x1.0b4611a626331p-34; /* pi/2 in two parts */

  /* Taylor series on |r| <= pi/4, grouped for a short dependency chain. */
  const double r2 = r * r, r4 = r2 * r2, r8 = r4 * r4;
  const word s = {
      r + r * r2 *
              (((-1. / 6 + r2 * (1. / 120)) + r4 * (-1. / 5040 + r2 * (1. / 362880))) +
               r8 * ((-1. / 39916800 + r2 * (1. / 6227020800)) + r4 * (-1. / 1307674368000)))};
  const word c = {1 + r2 * (((-1. / 2 + r2 * (1. / 24)) + r4 * (-1. / 720 + r2 * (1. / 40320))) +
                            r8 * ((-1. / 3628800 + r2 * (1. / 479001600)) +
                                  r4 * (-1. / 87178291200 + r2 * (1. / 20922789888000))))};

  /* An odd quarter turn swaps the two; the next bit gives the sign. */
  const uint64_t swap = (s.bits ^ c.bits) & -(turns.bits & 1);
  *sine = (word){.bits = s.bits ^ swap ^ (turns.bits & 2) << 62}.real;
  *cosine = (word){.bits = c.bits ^ swap ^ ((turns.bits + 1) & 2) << 62}.real;
}

static __attribute__((noinline, unused)) void sine_cosine_lanes(lanes angle, lanes *sine,
                                                                lanes *cosine) {
  double in[LANES], s[LANES], c[LANES];
  memcpy(in, &angle, sizeof in);
  EACH_LANE(l) sine_cosine(in[l], &s[l], &c[l]);
  memcpy(sine, s, sizeof s);
  memcpy(cosine, c, sizeof c);
}
