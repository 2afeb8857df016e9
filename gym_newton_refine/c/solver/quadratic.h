/* A stage's cost plus the next one's cost-to-go: M = H + F'PF and m = h + F'p. */
#pragma once

#include "solver.h"

#define AT(row, column) (row)[(column) / 4][(column) % 4]
#define PF_QUADS (NX / 4 + 1) /* in a column of PF, with p'F below it */

/* The lower triangle of one stage's quadratic in dw, and its gradient. */
typedef struct {
  quad M[4 * W_QUADS][W_QUADS], m[W_QUADS];
} Quadratic;

/* Quad q of row j of the stage's own Hessian, which lies in lane l of its block. */
INLINE void own_curvature(const Condensed *cost, int l, int j, int q, quad *part) {
  *part = (quad){0};
  ALWAYS_UNROLL(n, 4) {
    const int i = 4 * q + n, at = i >= NW || j >= NW ? -1 : i < j ? H_INDEX[j][i] : H_INDEX[i][j];
    if (at >= 0) (*part)[n] = cost->M[at][l];
  }
}

/* Quad q of the stage's own gradient. */
INLINE void own_gradient(const Condensed *cost, int l, int q, quad *part) {
  *part = (quad){0};
  ALWAYS_UNROLL(n, 4)
    if (4 * q + n < NW) (*part)[n] = cost->m[4 * q + n][l];
}

#if UNROLLED && LANES == 1
/* With no vector unit, each entry is a sum over the nonzeros of one column of F. */
INLINE double along_column(const double *F, int j, const double *values) {
  double total = -0.0; /* which a compiler need not add */
  UNROLL(i, NX)
    if (F_INDEX[i][j] >= 0)
      total += values[i] *
               (F_INDEX[i][j] < F_STORED ? F[F_INDEX[i][j]] : F_FIXED[F_INDEX[i][j] - F_STORED]);
  return total;
}

INLINE void add_cost_to_go(const slopes *narrow, const Condensed *cost, int l, const Value *next,
                           Quadratic *out) {
  double F[F_STORED + 1], FP[NW][NX], p[NX];
  for (int at = 0; at < F_STORED; at++) F[at] = narrow[at][l];
  out->m[W_QUADS - 1] = (quad){0};
  for (int row = 0; row < NW; row++) out->M[row][row / 4] = (quad){0};
  for (int i = 0; i < NX; i++) {
    p[i] = next->P[i].entries[NX];
    UNROLL(j, NW) FP[j][i] = along_column(F, j, next->P[i].entries);
  }
  UNROLL(j, NW) ((double *)out->m)[j] = cost->m[j][l] + along_column(F, j, p);
  for (int row = 0; row < NW; row++)
    UNROLL(j, NW) {
      if (j > row) break;
      const int at = H_INDEX[row][j];
      ((double *)out->M[row])[j] = (at < 0 ? 0 : cost->M[at][l]) + along_column(F, j, FP[row]);
    }
}
#elif UNROLLED
/* A compiler would keep every value that it has loaded, and spill them all to the stack. */
#define FORGET_LOADS __asm__ volatile("" ::: "memory")

/* Four columns of PF, from column `first` on. Row NX of the result is p'F. */
INLINE void through_columns(const slopes *F, int l, const Value *next, int first, quad *PF) {
  const int count = NW - first < 4 ? NW - first : 4;
  span columns[4][SPANS] = {{{0}}};
  UNROLL(i, NX)
    UNROLL(j, count) {
      if (F_INDEX[i][first + j] < 0) continue;
      const double f = F_AT(F, i, first + j, l);
      ALWAYS_UNROLL(n, SPANS) columns[j][n] += f * next->P[i].spans[n];
    }
  UNROLL(q, PF_QUADS) {
    quad tile[4];
    ALWAYS_UNROLL(j, 4) memcpy(&tile[j], (const char *)columns[j] + q * sizeof(quad), sizeof(quad));
    transpose(tile, 1, &PF[4 * q], 1);
  }
}

/* Quad q of four rows of M = H + F'PF, from that quad of each row of PF. */
INLINE void through_rows(const slopes *F, const Condensed *cost, int l, const quad *PF, int first,
                         int q, quad tile[4]) {
  const int count = NW - first < 4 ? NW - first : 4;
  UNROLL(j, 4) own_curvature(cost, l, first + j, q, &tile[j]);
  UNROLL(i, NX)
    UNROLL(j, count)
      if (F_INDEX[i][first + j] >= 0) tile[j] += F_AT(F, i, first + j, l) * PF[i];
}

/* Both products scale whole quads by the nonzeros of F. They go four columns at a time, which is as
 * much of PF as the registers hold. The tiles above the diagonal are worked out and then mirrored,
 * as they use the first columns of F most, and those tend to be the sparse ones. */
INLINE void add_cost_to_go(const slopes *F, const Condensed *cost, int l, const Value *next,
                           Quadratic *out) {
  UNROLL(q, W_QUADS) {
    quad PF[4 * PF_QUADS], tile[4];
    through_columns(F, l, next, 4 * q, PF);
    own_gradient(cost, l, q, &out->m[q]);
    out->m[q] += PF[NX];
    FORGET_LOADS;
    UNROLL(above, W_QUADS) {
      if (above > q) continue;
      through_rows(F, cost, l, PF, 4 * above, q, tile);
      transpose(tile, 1, &out->M[4 * q][above], W_QUADS);
    }
    FORGET_LOADS;
  }
}
#else
/* A large model looks each nonzero of F up as it runs, so one look-up must serve a whole row. */
#define W_SPANS ((NW + SPAN - 1) / SPAN)
typedef union {
  span spans[W_SPANS];
  quad quads[W_SPANS * SPAN / 4];
} WideRow;

/* Column j of PF, and then entry j of p'F. */
INLINE void through_column(const slopes *F, int l, const Value *next, int j, quad *column) {
  span total[SPANS] = {{0}};
  for (int i = 0; i < NX && j < NW; i++) {
    if (F_INDEX[i][j] < 0) continue;
    const double f = F_AT(F, i, j, l);
    ALWAYS_UNROLL(n, SPANS) total[n] += f * next->P[i].spans[n];
  }
  memcpy(column, total, sizeof(quad) * PF_QUADS);
}

/* Row j of F'PF, up to the diagonal. */
INLINE void through_row(const slopes *F, int l, const WideRow *PF, int j, WideRow *row) {
  span total[W_SPANS] = {{0}};
  for (int i = 0; i < NX; i++) {
    if (F_INDEX[i][j] < 0) continue;
    const double f = F_AT(F, i, j, l);
    ALWAYS_UNROLL(n, W_SPANS)
      if (n * SPAN <= j) total[n] += f * PF[i].spans[n];
  }
  ALWAYS_UNROLL(n, W_SPANS) row->spans[n] = total[n];
}

INLINE void add_cost_to_go(const slopes *F, const Condensed *cost, int l, const Value *next,
                           Quadratic *out) {
  WideRow PF[4 * PF_QUADS], row;
  UNROLL(q, W_SPANS * SPAN / 4) {
    quad columns[4][PF_QUADS];
    UNROLL(j, 4) through_column(F, l, next, 4 * q + j, columns[j]);
    UNROLL(n, PF_QUADS) {
      quad tile[4];
      transpose(&columns[0][n], PF_QUADS, tile, 1);
      ALWAYS_UNROLL(i, 4) PF[4 * n + i].quads[q] = tile[i];
    }
  }
  UNROLL(q, W_QUADS) {
    own_gradient(cost, l, q, &out->m[q]);
    out->m[q] += PF[NX].quads[q];
  }
  UNROLL(j, NW) {
    through_row(F, l, PF, j, &row);
    UNROLL(q, j / 4 + 1) {
      own_curvature(cost, l, j, q, &out->M[j][q]);
      out->M[j][q] += row.quads[q];
    }
  }
}
#endif
