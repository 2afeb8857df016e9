/* The linearization: the model's derivatives along a trajectory, LANES stages at a time. */
#pragma once

#include "endings.h"
#include "scales.h"

/* Lanes past the horizon repeat the last stage, so that they hold ordinary numbers. */
INLINE int stage_in_lane(const Step *s, int block, int l) {
  return block * LANES + l < s->N ? block * LANES + l : s->N;
}

INLINE void load_stages(const Step *s, int block, Stage *w, lanes *out) {
  const double *rows[LANES];
  EACH_LANE(l) rows[l] = w[stage_in_lane(s, block, l)];
  to_lanes(rows, out, NW);
}

/* The reference and the parameters of a block's stages. */
static void load_data(const Step *s, int block, lanes *reference, lanes *parameters) {
  const double *rows[LANES];
  EACH_LANE(l) rows[l] = reference_at(s, stage_in_lane(s, block, l));
  to_lanes(rows, reference, NR);
  for (int i = 0; i < NP; i++) parameters[i] = splat(s->parameters[i]);
  if (STRETCHED) parameters[NP - STRETCHED] = spans_of(s, block);
}

/* Add the critic's slope in the plan's last state to that stage's gradient. */
static void add_critic_slope(const Step *s, double *gradient) {
  double x[NX], y[NY], moved[NY], in_y[NY];
  memcpy(x, s->next.plan[s->N], sizeof x);
  model_observation(x, reference_at(s, s->N), s->parameters, y);
  critic_slope(s->critic, s->solver->network, y, s->solver->cost_weight, in_y, s->units);
  for (int i = 0; i < NX; i++) {
    const double step = STATE_DIFFERENCE * (fabs(x[i]) + 0.01);
    x[i] += step;
    model_observation(x, reference_at(s, s->N), s->parameters, moved);
    x[i] = s->next.plan[s->N][i];
    for (int j = 0; j < NY; j++) gradient[i] += in_y[j] * (moved[j] - y[j]) / step;
  }
}

static void linearize_terminal_cost(const Step *s, const lanes *multiplier) {
  Block *block = &s->blocks[s->N / LANES];
  const int l = s->N % LANES;
  double mu[NG + 1] = {0}, no_costate[NX] = {0}, h[NW], H[H_NONZEROS + 1];
  if (CURVED_ROWS)
    for (int i = 0; i < NG; i++) mu[i] = multiplier[i][l];
  model_terminal_derivatives(s->next.plan[s->N], reference_at(s, s->N), s->parameters,
                             (double[]){s->solver->cost_weight, s->scales.barrier}, no_costate, mu,
                             h, H);
  if (s->critic) add_critic_slope(s, h);
  for (int i = 0; i < NW; i++) block->h[i][l] = h[i];
  for (int i = 0; i < H_NONZEROS; i++) block->H[i][l] = H[i];
}

/* The multipliers of a block, which weigh the rows' curvature. The paper's step leaves that out. */
INLINE void load_multipliers(const Step *s, int b, lanes *multiplier) {
  const bool counts = EXACT_HESSIAN || s->solver->enforces_limits;
  for (int i = 0; i < NG; i++) {
    const mask active = applies(&s->solver->rows[i], stages_of(b));
    multiplier[i] =
        counts ? where(active, s->next.multiplier[dual_at(s, i, b)], splat(0)) : splat(0);
  }
}

/* A limit that is lifted at some stages stays a row there, but one that nothing moves. */
static void lift_row(const Step *s, int i, int b) {
  Block *block = &s->blocks[b];
  const mask lifted = block->g[i] < -ABSENT;
  if (!any(lifted)) return;
  const int at = dual_at(s, i, b);
  const lanes slack = splat(s->scales.row[i]);
  block->g[i] = where(lifted, -slack, block->g[i]);
  for (int j = 0; j < NW; j++)
    if (G_INDEX[i][j] >= 0)
      block->G[G_INDEX[i][j]] = where(lifted, splat(0), block->G[G_INDEX[i][j]]);
  s->next.slack[at] = where(lifted, slack, s->next.slack[at]);
  s->next.multiplier[at] = where(lifted, s->scales.barrier / slack, s->next.multiplier[at]);
}

INLINE void take_jacobian(const lanes *w, const lanes *r, const lanes *p, Block *block) {
  lanes F[F_STORED + 1];
  const bool narrows = sizeof(slopes) < sizeof(lanes);
  model_jacobian_lanes(w, r, p, narrows ? F : (lanes *)block->F);
  for (int i = 0; narrows && i < F_STORED; i++) block->F[i] = __builtin_convertvector(F[i], slopes);
}

/* Linearize along the plan. Returns whether that changed the size of a row. */
static bool linearize(Step *s) {
  lanes w[NW], reference[NR + 1], parameters[NP + 1], costate[NX], multiplier[NG + 1];
  if (NE) stand_after_arrival(s);
  for (int b = 0; b < s->block_count; b++) {
    Block *block = &s->blocks[b];
    const lanes weight[] = {s->solver->cost_weight * weights_of(s, b), splat(s->scales.barrier)};
    load_stages(s, b, s->next.plan, w);
    load_data(s, b, reference, parameters);
    if (CURVED_ROWS) load_multipliers(s, b, multiplier);
    if (EXACT_HESSIAN)
      for (int i = 0; i < NX; i++) costate[i] = s->next.costate[dual_at(s, i, b)];
    if (b * LANES < s->N) take_jacobian(w, reference, parameters, block);
    model_derivatives_lanes(w, reference, parameters, weight, costate, multiplier, block->h,
                            block->H, block->g, block->G, block->least, block->greatest);
  }
  linearize_terminal_cost(s, multiplier);
  const bool resized = resize_rows(s);
  if (NE) linearize_endings(s);
  for (int b = 0; b < s->block_count; b++)
    for (int i = NE ? 0 : NB; i < NG; i++) lift_row(s, i, b);
  return resized;
}
