/* The slacks sigma and the multipliers mu of the rows, as in reference/newton.py.
 *
 * A row is g + G dw + sigma - mu/Z = 0 with sigma mu = tau. The functions work on the stages
 * [first, end), LANES at a time. */
#pragma once

#include "solver.h"

#define EACH_BLOCK(b, first, end) for (int b = (first) / LANES; b * LANES < (end); b++)

INLINE mask within(int b, int first, int end) {
  return (stages_of(b) >= (double)first) & (stages_of(b) < (double)end);
}

/* Copy a row one stage earlier. Its last stage keeps its value. */
INLINE void shift_row(const Step *s, const lanes *from, lanes *to, int last) {
  const double *old = (const double *)from;
  double *new = (double *)to;
  int k = 0;
  for (; k + LANES <= last; k += LANES) memcpy(new + k, old + k + 1, sizeof(lanes));
  for (int b = k / LANES; b < s->block_count; b++) to[b] = from[b];
  for (; k < last; k++) new[k] = old[k + 1];
}

/* Start from the last step's duals. */
static void shift_duals(const Step *s) {
  const int shifted = !s->slot->clock ? 0 : is_long(s, s->N) ? s->solver->first_long - 1 : s->N;
  for (int i = 0; i < NG; i++) {
    const int at = dual_at(s, i, 0), last = (int)smaller(shifted, s->solver->rows[i].last);
    shift_row(s, s->last.slack + at, s->next.slack + at, last);
    shift_row(s, s->last.multiplier + at, s->next.multiplier + at, last);
  }
  if (!EXACT_HESSIAN) return;
  for (int i = 0; i < NX; i++)
    shift_row(s, s->last.costate + dual_at(s, i, 0), s->next.costate + dual_at(s, i, 0),
              (int)smaller(shifted, s->N - 1));
}

static void forget_duals(const Step *s) {
  for (int i = 0; i < NG * s->block_count; i++) {
    s->next.slack[i] = splat(1);
    s->next.multiplier[i] = splat(0);
  }
  if (EXACT_HESSIAN) memset(s->next.costate, 0, sizeof(lanes) * NX * s->block_count);
}

/* Take the duals from the rollout alone. This is also the relaxed logarithmic barrier. */
static void centre(const Step *s, int end, double tau, double least_slack) {
  EACH_BLOCK(b, 0, end)
    for (int i = 0; i < NG; i++) {
      const lanes sigma = at_least(-s->blocks[b].g[i], splat(least_slack * s->scales.row[i]));
      s->next.slack[dual_at(s, i, b)] =
          where(within(b, 0, end), sigma, s->next.slack[dual_at(s, i, b)]);
      s->next.multiplier[dual_at(s, i, b)] =
          where(within(b, 0, end), tau / sigma, s->next.multiplier[dual_at(s, i, b)]);
    }
}

/* The barrier of a row. One that holds against a broken limit has a huge multiplier, and needs a
 * sliver of slack, or rounding would drown the recursion. */
INLINE lanes row_barrier(const Step *s, int i, lanes mu, double tau) {
  const lanes surplus = mu * s->scales.row[i] - LARGEST_MULTIPLIER * s->scales.cost;
  return at_least(LEAST_SLACK * surplus, splat(tau));
}

/* What is left of a row once its slack and multiplier are eliminated: mu = c + d G dw. It is worked
 * out twice, as storing it would take a fifth of the blocks' memory. */
typedef struct {
  lanes c, d;
} Elimination;

INLINE Elimination eliminate_row(const Step *s, int i, int b, double tau) {
  const lanes sigma = s->next.slack[dual_at(s, i, b)], mu = s->next.multiplier[dual_at(s, i, b)];
  const lanes inverse = 1 / (sigma + mu * s->scales.softness[i]);
  const lanes c = (row_barrier(s, i, mu, tau) + mu * (sigma + s->blocks[b].g[i])) * inverse;
  return (Elimination){c, mu * inverse};
}

/* Each row adds G'dG to a block's Hessian, and G'c to its gradient. */
static void condense(const Step *s, int b, double tau, Condensed *restrict out) {
  const Block *block = &s->blocks[b];
  memcpy(out->m, block->h, sizeof block->h);
  memcpy(out->M, block->H, sizeof block->H);
  UNROLL(i, NG) {
    const mask active = applies(&s->solver->rows[i], stages_of(b));
    Elimination row = eliminate_row(s, i, b, tau);
    row = (Elimination){where(active, row.c, splat(0)), where(active, row.d, splat(0))};
    UNROLL(j, NW) {
      if (G_INDEX[i][j] < 0) continue;
      const lanes slope = G_at(block, i, j);
      out->m[j] += slope * row.c;
      UNROLL(n, NW)
        if (n <= j && G_INDEX[i][n] >= 0)
          out->M[H_INDEX[j][n]] += slope * row.d * G_at(block, i, n);
    }
  }
}

/* Whether the states' terms are finite at these stages. A control's would show in the recursion,
 * but a state that no control moves would pass a NaN on to the duals unseen. */
INLINE bool is_finite(const Condensed *cost, mask stages) {
  lanes nan_if_not = {0};
  UNROLL(i, NX)
    nan_if_not += 0 * (cost->m[i] + (H_INDEX[i][i] < 0 ? splat(0) : cost->M[H_INDEX[i][i]]));
  return !any(stages & (nan_if_not != 0));
}

/* G dw, for each row of a block. */
static void row_changes(const Block *block, lanes *restrict change) {
  UNROLL(i, NG) {
    change[i] = splat(-0.0); /* which a compiler need not add */
    UNROLL(j, NW)
      if (G_INDEX[i][j] >= 0) change[i] += G_at(block, i, j) * block->dw[j];
  }
}

typedef struct {
  lanes sigma, mu;
} RowDuals;

/* The slack and the multiplier of a row after the full step. */
INLINE RowDuals full_step(const Step *s, int i, int b, double tau, lanes change) {
  const Elimination row = eliminate_row(s, i, b, tau);
  const lanes mu = row.c + row.d * change;
  return (RowDuals){mu * s->scales.softness[i] - s->blocks[b].g[i] - change, mu};
}

/* The share of the way from `old` to `new` that keeps a slack or multiplier positive. */
INLINE lanes positive_share(lanes old, lanes new, mask active) {
  return where(active & (KEPT_FRACTION * old > new), (1 - KEPT_FRACTION) * old / (old - new),
               splat(1));
}

/* The paper's single step length: the longest that keeps every slack and multiplier positive. */
static double shared_length(const Step *s, int first, int end, double tau) {
  lanes change[NG + 1], lengths = splat(1);
  EACH_BLOCK(b, first, end) {
    row_changes(&s->blocks[b], change);
    for (int i = 0; i < NG; i++) {
      const mask active = within(b, first, end) & applies(&s->solver->rows[i], stages_of(b));
      const RowDuals new = full_step(s, i, b, tau, change[i]);
      const int at = dual_at(s, i, b);
      lengths = at_most(lengths, positive_share(s->next.slack[at], new.sigma, active));
      lengths = at_most(lengths, positive_share(s->next.multiplier[at], new.mu, active));
    }
  }
  double length = 1;
  EACH_LANE(l) length = fmin(length, lengths[l]);
  return length;
}

typedef struct {
  double length;
  bool contradiction;        /* the step breaks its own bounds in the first stages */
  bool clipped;              /* some slack or multiplier fell short of its full step */
  double largest_multiplier; /* the largest multiplier, times its row's scale */
} Update;

/* Where a full step would break the row, in the stages that the safeguard looks at. */
INLINE mask contradicts(const Row *row, double scale, lanes stages, lanes sigma) {
  if (row->bounds_control) return (stages < (double)CONTROL_STAGES) & (sigma < 0);
  return (stages < (double)STATE_STAGES) & (sigma < -STATE_TOLERANCE * scale);
}

/* Step sigma and mu, keeping them positive. */
static Update update_duals(const Step *s, int first, int end, double tau, bool shared) {
  const double length = shared ? shared_length(s, first, end, tau) : 1;
  lanes change[NG + 1], largest_multiplier = {0};
  mask contradiction = {0}, clipped = {0};
  EACH_BLOCK(b, first, end) {
    const lanes stages = stages_of(b);
    const mask inside = within(b, first, end);
    row_changes(&s->blocks[b], change);
    for (int i = 0; i < NG; i++) {
      const Row *row = &s->solver->rows[i];
      const mask active = inside & applies(row, stages);
      const int at = dual_at(s, i, b);
      const RowDuals old = {s->next.slack[at], s->next.multiplier[at]};
      const RowDuals least = {KEPT_FRACTION * old.sigma, KEPT_FRACTION * old.mu};
      RowDuals new = full_step(s, i, b, tau, change[i]);
      if (b * LANES < STATE_STAGES)
        contradiction |= active & contradicts(row, s->scales.row[i], stages, new.sigma);
      clipped |= active & ((new.sigma < least.sigma) | (new.mu < least.mu));
      if (shared) {
        new.sigma = old.sigma + length *(new.sigma - old.sigma);
        new.mu = old.mu + length *(new.mu - old.mu);
      }
      new = (RowDuals){at_least(new.sigma, least.sigma), at_least(new.mu, least.mu)};
      largest_multiplier =
          at_least(largest_multiplier, where(active, new.mu * s->scales.row[i], splat(0)));
      s->next.slack[at] = where(active, new.sigma, old.sigma);
      s->next.multiplier[at] = where(active, new.mu, old.mu);
    }
  }
  return (Update){length, any(contradiction), any(clipped), largest(largest_multiplier)};
}

/* The mean of sigma mu over the first stages, and whether all of them are near `target`. */
static bool complementary(const Step *s, int end, double tau, double target, double *mean) {
  const double tolerance = target < s->scales.barrier ? ROUGHLY_CENTRED : CENTRED;
  lanes total = {0}, count = {0};
  mask far = {0};
  EACH_BLOCK(b, 0, end)
    for (int i = 0; i < NG; i++) {
      const mask active = within(b, 0, end) & applies(&s->solver->rows[i], stages_of(b));
      const lanes mu = s->next.multiplier[dual_at(s, i, b)];
      const lanes product = s->next.slack[dual_at(s, i, b)] * mu * tau / row_barrier(s, i, mu, tau);
      total += where(active, product, splat(0));
      count += where(active, splat(1), splat(0));
      far |=
          active & ~((product >= (1 - tolerance) * target) & (product <= (1 + tolerance) * target));
    }
  *mean = sum(total) / sum(count);
  return !any(far);
}
