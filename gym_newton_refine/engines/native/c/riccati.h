/* The Riccati recursion: solve the LQR problem that the Newton step leaves. */
#pragma once

#include "solver.h"

#define AT(row, column) (row)[(column) / 4][(column) % 4]

/* The lower triangle of one stage's quadratic in dw, and its gradient. */
typedef struct {
  quad M[4 * W_QUADS][W_QUADS];
  double m[NW];
} Quadratic;

/* Start from the stage's own cost, which lies in lane l of its block. */
INLINE void stage_cost(const Block *block, int l, int j, quad *row) {
  static const quad unit[4] = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}};
  UNROLL(q, W_QUADS) row[q] = (quad){0};
  UNROLL(i, NW)
    if (H_INDEX[j][i] >= 0) row[i / 4] += block->M[H_INDEX[j][i]][l] * unit[i % 4];
}

/* M = H + F'PF and m = h + F'p. Both products scale whole rows by the nonzeros of F. */
INLINE void add_cost_to_go(const Block *block, int l, const Value *next, Quadratic *out) {
  quad FtP[4 * W_QUADS][X_QUADS], PF[4 * X_QUADS][W_QUADS];
  UNROLL(j, 4 * W_QUADS) {
    quad row[X_QUADS] = {{0}};
    UNROLL(i, NX)
      if (j < NW && F_INDEX[i][j] >= 0)
        ALWAYS_UNROLL(q, X_QUADS) row[q] += block->F[F_INDEX[i][j]][l] * next->P[i][q];
    ALWAYS_UNROLL(q, X_QUADS) FtP[j][q] = row[q];
  }
  UNROLL(j, W_QUADS)
    UNROLL(q, X_QUADS) transpose(&FtP[4 * j][q], X_QUADS, &PF[4 * q][j], W_QUADS);

  UNROLL(j, NW) {
    quad row[W_QUADS];
    double gradient = block->m[j][l];
    stage_cost(block, l, j, row);
    UNROLL(i, NX) {
      if (F_INDEX[i][j] < 0) continue;
      const double f = block->F[F_INDEX[i][j]][l];
      gradient += f * next->p[i];
      UNROLL(q, W_QUADS)
        if (q <= j / 4) row[q] += f * PF[i][q];
    }
    out->m[j] = gradient;
    UNROLL(q, W_QUADS) out->M[j][q] = row[q];
  }
}

/* Minimize over the controls by eliminating them, last first: an LDL' factorization that leaves
 * the Schur complement in the state rows. Fails where the curvature is not positive. */
INLINE bool eliminate_controls(Quadratic *stage, const Step *s, Gain *gain) {
  bool convex = true;
  UNROLL(i, NU) {
    const int a = NU - 1 - i, r = NX + a;
    const Control *control = &s->solver->controls[a];
    const bool pinned = control->low == control->high;
    const double pivot = AT(stage->M[r], r) + s->regularization * control->curvature;
    const double inverse = pinned ? 0 : 1 / pivot;
    convex &= pinned || (pivot > 0 && pivot < INFINITY);
    quad row[W_QUADS];
    UNROLL(q, W_QUADS) gain->L[a][q] = row[q] = inverse * stage->M[r][q];
    const double l = gain->l[a] = inverse * stage->m[r];
    UNROLL(n, NW) {
      const int j = NW - 1 - n; /* the next pivot's row first */
      if (j >= r) continue;
      const double factor = AT(stage->M[r], j);
      stage->m[j] -= factor * l;
      UNROLL(q, W_QUADS)
        if (q <= j / 4) stage->M[j][q] -= factor * row[q];
    }
  }
  return convex;
}

/* Mirror the lower triangle into P. Unstable dynamics would amplify any asymmetry. */
INLINE void take_value(const Quadratic *stage, Value *value) {
  static const quad lower[4] = {{0.5, 0, 0, 0}, {1, 0.5, 0, 0}, {1, 1, 0.5, 0}, {1, 1, 1, 0.5}};
  UNROLL(j, X_QUADS)
    UNROLL(q, X_QUADS) {
      if (q > j) continue;
      quad tile[4], mirror[4];
      ALWAYS_UNROLL(i, 4) {
        tile[i] = 4 * j + i < NX ? stage->M[4 * j + i][q] : (quad){0};
        if (q == j) tile[i] *= lower[i];
      }
      transpose(tile, 1, mirror, 1);
      ALWAYS_UNROLL(i, 4) {
        value->P[4 * q + i][j] = mirror[i];
        value->P[4 * j + i][q] = q == j ? tile[i] + mirror[i] : tile[i];
      }
    }
  UNROLL(i, NX) value->p[i] = stage->m[i];
}

static void terminal_value(const Step *s, Value *value) {
  const Block *block = &s->blocks[s->N / LANES];
  Quadratic stage;
  for (int j = 0; j < NX; j++) {
    stage_cost(block, s->N % LANES, j, stage.M[j]);
    stage.m[j] = block->m[j][s->N % LANES];
  }
  take_value(&stage, value);
}

/* The term that holds the first control near the proposal. */
INLINE void add_proximity(const Step *s, Quadratic *stage) {
  UNROLL(i, NU)
    UNROLL(j, NU) {
      const double weight = s->solver->controls[i].proximity[j];
      AT(stage->M[NX + i], NX + j) += weight;
      stage->m[NX + i] += weight * (s->next.plan[0][NX + j] - s->anchor[j]);
    }
}

/* Where stage k leads to the next one plus a gap, shift the next one's cost-to-go by that. */
static void close_gap(const Step *s, int k, Value *value) {
  for (int i = 0; i < NX; i++)
    for (int j = 0; j < NX; j++) value->p[i] += AT(value->P[i], j) * s->gaps[k][j];
}

/* Step the cost-to-go from stage k + 1 back to stage k. */
static __attribute__((noinline)) bool riccati_stage(const Step *s, int k, Value *restrict value) {
  const Solver *solver = s->solver;
  Quadratic stage;
  add_cost_to_go(&s->blocks[k / LANES], k % LANES, value, &stage);
  if (k == 0 && solver->cost_weight < 1) add_proximity(s, &stage);
  const bool convex = eliminate_controls(&stage, s, &s->next.gains[k]);
  take_value(&stage, value);
  return convex;
}

/* Factorize stages [first, end) backwards, adding curvature to the controls until the problem is
 * convex. A range that stops short of the horizon starts from the cost-to-go of the rest. */
static bool riccati_recursion(Step *s, int first, int end) {
  for (;;) {
    Value value;
    bool convex = true;
    if (end <= s->N) value = *s->boundary;
    for (int k = end - 1; k >= first && convex; k--) {
      if (s->has_gaps && k < s->N) close_gap(s, k, &value);
      if (k == s->N)
        terminal_value(s, &value);
      else
        convex = riccati_stage(s, k, &value);
      if (k == 0) *s->first = value;
      if (k == s->solver->optimized_stages) *s->boundary = value;
      if (EXACT_HESSIAN) s->values[k] = value;
    }
    if (convex) return true;
    if (s->regularization >= LAST_REGULARIZATION) return false;
    s->regularization = fmax(10 * s->regularization, FIRST_REGULARIZATION);
  }
}

/* Complete dw = (dx, du) with du = length * k + K dx, by substitution. */
INLINE void control_law(const Gain *gain, double length, double *dw) {
  UNROLL(a, NU) {
    double total[2] = {length * gain->l[a], 0}; /* two sums halve the wait for the last */
    UNROLL(j, NW)
      if (j < NX + a) total[j % 2] += AT(gain->L[a], j) * dw[j];
    dw[NX + a] = -(total[0] + total[1]);
  }
}

/* Run the control law through the linear dynamics, over stages [first, end). */
static bool forward_pass(const Step *s, int first, int end) {
  if (first > s->N) return true;
  double dw[NW] = {0};
  if (first > 0)
    for (int i = 0; i < NX; i++) dw[i] = s->blocks[first / LANES].dw[i][first % LANES];
  int k = first;
  for (; k < end && k < s->N; k++) {
    Block *block = &s->blocks[k / LANES];
    const int l = k % LANES;
    double next[NX];
    control_law(&s->next.gains[k], 1, dw);
    UNROLL(j, NW) block->dw[j][l] = dw[j];
    UNROLL(i, NX) {
      next[i] = 0;
      UNROLL(j, NW)
        if (F_INDEX[i][j] >= 0) next[i] += block->F[F_INDEX[i][j]][l] * dw[j];
    }
    UNROLL(i, NX) dw[i] = next[i];
    if (s->has_gaps) {
      UNROLL(i, NX) dw[i] += s->gaps[k][i];
    }
  }
  for (int i = 0; i < NX; i++) s->blocks[k / LANES].dw[i][k % LANES] = dw[i];
  return all_finite(dw, NW);
}

/* The multipliers of the dynamics, which the next exact Hessian needs: P dx + p. */
static void update_costates(const Step *s) {
  for (int k = 1; k <= s->N; k++)
    for (int i = 0; i < NX; i++) {
      double costate = s->values[k].p[i];
      for (int j = 0; j < NX; j++)
        costate += AT(s->values[k].P[i], j) * s->blocks[k / LANES].dw[j][k % LANES];
      s->next.costate[dual_at(s, i, (k - 1) / LANES)][(k - 1) % LANES] = costate;
    }
}
