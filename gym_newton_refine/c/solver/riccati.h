/* The Riccati recursion: solve the LQR problem that the Newton step leaves. */
#pragma once

#include "duals.h"
#include "quadratic.h"

/* Minimize over the controls by eliminating them, last first: an LDL' factorization that leaves
 * the Schur complement in the state rows. Fails where the curvature is not positive. */
INLINE bool eliminate_controls(Quadratic *stage, const Step *s, Feedback *law) {
  bool convex = true;
  UNROLL(i, NU) {
    const int a = NU - 1 - i, r = NX + a;
    const Control *control = &s->solver->controls[a];
    const bool pinned = control->low == control->high;
    const double pivot = AT(stage->M[r], r) + s->regularization * control->curvature;
    const double inverse = pinned ? 0 : 1 / pivot;
    convex &= pinned || (pivot > 0 && pivot < INFINITY);
    quad row[W_QUADS];
    UNROLL(q, W_QUADS) law->L[a][q] = row[q] = q <= r / 4 ? inverse * stage->M[r][q] : (quad){0};
    const double l = AT(law->L[a], r) = inverse * AT(stage->m, r);
    UNROLL(q, W_QUADS)
      if (4 * q < r) stage->m[q] -= l * stage->M[r][q];
    UNROLL(n, NW) {
      const int j = NW - 1 - n; /* the next pivot's row first */
      if (j >= r) continue;
      const double factor = AT(stage->M[r], j);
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
        value->P[4 * q + i].quads[j] = mirror[i];
        value->P[4 * j + i].quads[q] = q == j ? tile[i] + mirror[i] : tile[i];
      }
    }
  UNROLL(i, NX) value->P[i].entries[NX] = AT(stage->m, i);
}

static void terminal_value(const Step *s, const Condensed *cost, Value *value) {
  Quadratic stage;
  for (int q = 0; q < X_QUADS; q++) {
    for (int j = 0; j < NX; j++) own_curvature(cost, s->N % LANES, j, q, &stage.M[j][q]);
    own_gradient(cost, s->N % LANES, q, &stage.m[q]);
  }
  memset(value, 0, sizeof *value);
  take_value(&stage, value);
}

/* The term that holds the first control near the proposal. */
INLINE void add_proximity(const Step *s, Quadratic *stage) {
  UNROLL(i, NU)
    UNROLL(j, NU) {
      const double weight = s->solver->controls[i].proximity[j];
      AT(stage->M[NX + i], NX + j) += weight;
      AT(stage->m, NX + i) += weight * (s->next.plan[0][NX + j] - s->anchor[j]);
    }
}

/* Where stage k leads to the next one plus a gap, shift the next one's cost-to-go by that. */
static void close_gap(const Step *s, int k, Value *value) {
  for (int i = 0; i < NX; i++)
    for (int j = 0; j < NX; j++) value->P[i].entries[NX] += value->P[i].entries[j] * s->gaps[k][j];
}

/* Step the cost-to-go from stage k + 1 back to stage k. */
static __attribute__((noinline)) bool riccati_stage(const Step *s, int k, const Condensed *cost,
                                                    Value *value) {
  const Solver *solver = s->solver;
  Quadratic stage;
  add_cost_to_go(s->blocks[k / LANES].F, cost, k % LANES, value, &stage);
  if (k == 0 && solver->cost_weight < 1) add_proximity(s, &stage);
  const bool convex = eliminate_controls(&stage, s, &s->next.feedback[k]);
  take_value(&stage, value);
  return convex;
}

/* Factorize stages [first, end) backwards, adding curvature to the controls until the problem is
 * convex. A range that stops short of the horizon starts from the cost-to-go of the rest. */
static bool riccati_recursion(Step *s, int first, int end, double tau) {
  for (;;) {
    Condensed cost;
    Value value;
    bool convex = true;
    s->slot->work--;
    if (end <= s->N) value = *s->boundary;
    for (int k = end - 1; k >= first && convex; k--) {
      if (k == end - 1 || k % LANES == LANES - 1) {
        condense(s, k / LANES, tau, &cost);
        if (!is_finite(&cost, within(k / LANES, first ? first : 1, end))) return false;
      }
      if (s->has_gaps && k < s->N) close_gap(s, k, &value);
      if (k == s->N)
        terminal_value(s, &cost, &value);
      else
        convex = riccati_stage(s, k, &cost, &value);
      if (k == 0) *s->first = value;
      if (k == s->solver->optimized_stages) *s->boundary = value;
      if (EXACT_HESSIAN) s->values[k] = value;
    }
    if (convex) return true;
    if (s->regularization >= LAST_REGULARIZATION) return false;
    s->regularization = fmax(10 * s->regularization, FIRST_REGULARIZATION);
    if (has_work(s->slot)) continue;
    s->slot->regularization = s->regularization;
    return false;
  }
}

/* Complete dw = (dx, du) with du = length * k + K dx, by substitution. */
INLINE void control_law(const Feedback *law, double length, double *dw) {
  UNROLL(a, NU) {
    double total[2] = {length * AT(law->L[a], NX + a),
                       0}; /* two sums halve the wait for the last */
    UNROLL(j, NW)
      if (j < NX + a) total[j % 2] += AT(law->L[a], j) * dw[j];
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
    control_law(&s->next.feedback[k], 1, dw);
    UNROLL(j, NW) block->dw[j][l] = dw[j];
    UNROLL(i, NX) {
      next[i] = 0;
      UNROLL(j, NW)
        if (F_INDEX[i][j] >= 0) next[i] += F_AT(block->F, i, j, l) * dw[j];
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
      double costate = s->values[k].P[i].entries[NX];
      for (int j = 0; j < NX; j++)
        costate += s->values[k].P[i].entries[j] * s->blocks[k / LANES].dw[j][k % LANES];
      s->next.costate[dual_at(s, i, (k - 1) / LANES)][(k - 1) % LANES] = costate;
    }
}
