/* The rate of independent multiply-adds on the widest vectors: the roof over speed.py's phases. */
#include <time.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define CHAINS 12
#define ROUNDS 2000000

typedef double lanes __attribute__((vector_size(8 * LANES)));

double multiply_adds_per_second(void) {
  static volatile double seed = 0.5;
  const lanes factor = seed - (lanes){0};
  lanes chains[CHAINS];
  struct timespec start, end;
  for (int i = 0; i < CHAINS; i++) chains[i] = factor * seed * (double)i;
  clock_gettime(CLOCK_MONOTONIC, &start);
  for (int round = 0; round < ROUNDS; round++)
    _Pragma("GCC unroll 12") for (int i = 0; i < CHAINS; i++) chains[i] = chains[i] * factor + factor;
  clock_gettime(CLOCK_MONOTONIC, &end);
  for (int i = 0; i < CHAINS; i++)
    for (int l = 0; l < LANES; l++) seed = chains[i][l] / 2;
  return (double)ROUNDS * CHAINS * LANES / (end.tv_sec - start.tv_sec + 1e-9 * (end.tv_nsec - start.tv_nsec));
}
