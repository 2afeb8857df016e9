/* Sines and cosines for the generated code. */
#pragma once

#include "vector.h"

/* clang-format off */

/* The Taylor series of both, for |r| <= pi/4. */
#define SERIES(real, r, sine, cosine)                                                  \
  const real r2 = (r) * (r), r4 = r2 * r2, r8 = r4 * r4;                               \
  (sine) = (r) + (r) * r2 * (                                                          \
      ((-1. / 6 + r2 * (1. / 120)) + r4 * (-1. / 5040 + r2 * (1. / 362880))) +         \
      r8 * ((-1. / 39916800 + r2 * (1. / 6227020800)) + r4 * (-1. / 1307674368000)));  \
  (cosine) = 1 + r2 * (                                                                \
      ((-1. / 2 + r2 * (1. / 24)) + r4 * (-1. / 720 + r2 * (1. / 40320))) +            \
      r8 * ((-1. / 3628800 + r2 * (1. / 479001600)) +                                  \
            r4 * (-1. / 87178291200 + r2 * (1. / 20922789888000))))

/* Sine and cosine together, without a branch or a call, of each lane of a vector. Within 2 ulp of 1
 * for angles up to 1e6.
 *
 * Adding 1.5 * 2^52 leaves the nearest number of quarter turns in the low bits. Those are taken off
 * in two parts. An odd quarter turn swaps the two results, and the next bit gives their signs. */
#define SINE_COSINE(real, angle, sine, cosine)                                         \
  typedef uint64_t word __attribute__((vector_size(sizeof(real))));                    \
  const real turns = (angle) * 0.6366197723675814 + 0x1.8p52, n = turns - 0x1.8p52;    \
  const real r = ((angle) - n * 0x1.921fb544p0) - n * 0x1.0b4611a626331p-34;           \
  real s, c;                                                                           \
  SERIES(real, r, s, c);                                                               \
  const word quarters = (word)turns, swap = ((word)s ^ (word)c) & -(quarters & 1);     \
  (sine) = (real)((word)s ^ swap ^ (quarters & 2) << 62);                              \
  (cosine) = (real)((word)c ^ swap ^ ((quarters + 1) & 2) << 62)

/* clang-format on */

static __attribute__((noinline, unused)) void sine_cosine_lanes(lanes angle, lanes *sine,
                                                                lanes *cosine) {
  SINE_COSINE(lanes, angle, *sine, *cosine);
}

/* Of up to four angles that do not wait for each other. All that follows waits for them, so small
 * angles take a shortcut, to the same result. */
INLINE void sines_cosines(int count, const quad *angles, quad *sines, quad *cosines) {
#if LANES >= 4
  bool small = true;
  ALWAYS_UNROLL(i, count) small &= fabs((*angles)[i]) < 0.785;
  if (small) {
    SERIES(quad, *angles, *sines, *cosines);
  } else {
    SINE_COSINE(quad, *angles, *sines, *cosines);
  }
#else
  for (int first = 0; first < count; first += LANES) {
    lanes angle, sine, cosine;
    EACH_LANE(l) angle[l] = (*angles)[first + l];
    sine_cosine_lanes(angle, &sine, &cosine);
    EACH_LANE(l) {
      (*sines)[first + l] = sine[l];
      (*cosines)[first + l] = cosine[l];
    }
  }
#endif
}
