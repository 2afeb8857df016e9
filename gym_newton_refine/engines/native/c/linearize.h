/* The linearization: the model's derivatives along a trajectory, LANES stages at a time. */
#pragma once

#include "dynamics.h"

/* Lanes past the horizon repeat the last stage, so that they hold ordinary numbers. */
INLINE int stage_in_lane(const Step *s, int block, int l) {
  return block * LANES + l < s->N ? block * LANES + l : s->N;
}

INLINE void load_stages(const Step *s, int block, Stage *w, lanes *out) {
  const double *rows[LANES];
  EACH_LANE(l) rows[l] = w[stage_in_lane(s, block, l)];
  to_lanes(rows, out, NW);
}

static void load_references(const Step *s) {
  for (int b = 0; b < s->block_count; b++) {
    const double *rows[LANES];
    EACH_LANE(l) rows[l] = reference_at(s, stage_in_lane(s, b, l));
    to_lanes(rows, s->references + b * NR, NR);
  }
}

static void linearize_terminal_cost(const Step *s, const lanes *multiplier) {
  Block *block = &s->blocks[s->N / LANES];
  const int l = s->N % LANES;
  double mu[NG + 1] = {0}, no_costate[NX] = {0}, h[NW], H[H_NONZEROS + 1];
  if (EXACT_HESSIAN)
    for (int i = 0; i < NG; i++) mu[i] = multiplier[i][l];
  model_terminal_derivatives(s->next.plan[s->N], reference_at(s, s->N), s->slot->parameters,
                             &s->solver->cost_weight, no_costate, mu, h, H);
  for (int i = 0; i < NW; i++) block->h[i][l] = h[i];
  for (int i = 0; i < H_NONZEROS; i++) block->H[i][l] = H[i];
}

/* The costates and multipliers of a block, which weigh the exact Hessian's further terms. */
INLINE void load_duals(const Step *s, int b, lanes *costate, lanes *multiplier) {
  for (int i = 0; i < NX; i++) costate[i] = s->next.costate[dual_at(s, i, b)];
  for (int i = 0; i < NG; i++) {
    const mask active = applies(&s->solver->rows[i], stages_of(b));
    multiplier[i] = where(active, s->next.multiplier[dual_at(s, i, b)], splat(0));
  }
}

static void linearize(const Step *s) {
  const lanes weight = splat(s->solver->cost_weight);
  lanes w[NW], parameters[NP + 1], costate[NX], multiplier[NG + 1];
  for (int i = 0; i < NP; i++) parameters[i] = splat(s->slot->parameters[i]);
  for (int b = 0; b < s->block_count; b++) {
    Block *block = &s->blocks[b];
    load_stages(s, b, s->next.plan, w);
    if (EXACT_HESSIAN) load_duals(s, b, costate, multiplier);
    if (b * LANES < s->N) dynamics_jacobian_lanes(w, s->references + b * NR, parameters, block->F);
    model_derivatives_lanes(w, s->references + b * NR, parameters, &weight, costate, multiplier,
                            block->h, block->H, block->g, block->G);
  }
  linearize_terminal_cost(s, multiplier);
}
