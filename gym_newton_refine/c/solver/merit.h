/* How good a trajectory is on the nonlinear model, and which of two is better. */
#pragma once

#include "linearize.h"

/* The stage costs and the rows of one block of a trajectory. Returns NaN where it is not finite. */
INLINE lanes evaluate_block(const Step *s, int b, Stage *trajectory, lanes *g) {
  lanes w[NW], reference[NR + 1], parameters[NP + 1], cost, zeros[4] = {{0}};
  load_stages(s, b, trajectory, w);
  load_data(s, b, reference, parameters);
  model_values_lanes(w, reference, parameters, &cost, g);
  UNROLL(i, NW) zeros[i % 4] += 0 * w[i]; /* four sums do not wait for each other */
  const lanes nan_if_infinite = (zeros[0] + zeros[1]) + (zeros[2] + zeros[3]);
  return where(stages_of(b) < (double)s->N, weights_of(s, b) * cost, splat(0)) + nan_if_infinite;
}

static Arrival find_arrival(const Step *s, Stage *trajectory) {
  lanes w[NW], reference[NR + 1], parameters[NP + 1], g[NE + 1];
  double margins[NE + 1];
  for (int k = 0; NE && k <= s->N; k++) {
    if (k % LANES == 0) {
      load_stages(s, k / LANES, trajectory, w);
      load_data(s, k / LANES, reference, parameters);
      model_endings_lanes(w, reference, parameters, g);
    }
    bool ends = false;
    for (int j = 0; j < NE; j++) ends |= (margins[j] = g[j][k % LANES]) > 0;
    if (ends && k > 0) return judge_endings(s, trajectory, k, margins);
  }
  return (Arrival){0, 0};
}

static double critic_cost_at(const Step *s, const double *x, int k) {
  double row[NY + NU];
  model_observation(x, reference_at(s, k), s->parameters, row);
  return critic_cost(s->critic, s->solver->network, row, s->units);
}

static double proximity_cost(const Step *s, const double *u) {
  double total = 0;
  for (int i = 0; i < NU; i++)
    for (int j = 0; j < NU; j++)
      total += (u[i] - s->anchor[i]) * s->solver->controls[i].proximity[j] * (u[j] - s->anchor[j]);
  return total / 2;
}

/* The barrier of one block's rows, at a weight of 1. Only the stages up to `last` count, and only
 * the endings that are avoided. */
static double crowding(const Step *s, int b, const lanes *g, int last, bool arrives) {
  double total = 0;
  for (int i = 0; i < NG; i++) {
    if (i >= NG - NE && (arrives || !s->slot->avoided[i - (NG - NE)])) continue;
    const mask counts = applies(&s->solver->rows[i], stages_of(b)) & (g[i] > -ABSENT);
    for (int l = 0; l < LANES && b * LANES + l <= last; l++)
      if (counts[l]) total -= log(larger(-g[i][l] * s->scales.inverse_size[i], CLOSEST));
  }
  return total;
}

static Merit merit(const Step *s, Stage *trajectory) {
  const Solver *solver = s->solver;
  lanes g[NG + 1], costs = {0}, excess_l1 = {0}, squares = {0}, plain_squares = {0};
  lanes lowest = splat(INFINITY);
  /* The stage that arrives may have a bonus, which says nothing of the usual costs. */
  const Arrival arrival = find_arrival(s, trajectory);
  const int usual = arrival.stage ? arrival.stage - 1 : s->N;
  const double caution = s->slot->caution;
  double trend = 0, terminal = 0, barrier = 0;
  for (int b = 0; b < s->block_count; b++) {
    const lanes stages = stages_of(b), tolerance = tolerance_at(s, stages);
    const lanes cost = evaluate_block(s, b, trajectory, g), rate = cost / spans_of(s, b);
    if (NE) judge_rows(s, arrival, b, g);
    costs += arrival.stage ? where(stages < (double)usual, cost, splat(0)) : cost;
    lowest = where(stages < (double)usual, at_most(lowest, rate), lowest);
    if (b == 0) trend -= rate[0];
    if (b == (s->N - 1) / LANES && !arrival.stage) trend += rate[(s->N - 1) % LANES];
    if (b == usual / LANES && arrival.stage) terminal = cost[usual % LANES];
    if (caution > 0) barrier += caution * crowding(s, b, g, usual, arrival.stage);
    mask broken = {0};
    UNROLL(i, NG) broken |= ~(g[i] <= 0);
    if (!any(broken)) continue;
    for (int i = 0; i < NG; i++) {
      const Row *row = &solver->rows[i];
      if (row->bounds_control) continue; /* every trajectory is clipped to those */
      const lanes excess = where(applies(row, stages) & ~(g[i] <= 0), g[i], splat(0));
      const lanes beyond = at_least(excess * s->scales.inverse_size[i] - tolerance, splat(0));
      excess_l1 += row->inverse_scale * excess;
      plain_squares += beyond * beyond;
      squares += row->priority * beyond * beyond;
    }
  }
  double if_stopped = terminal; /* the terminal cost of the first state */
  if (!arrival.stage) {
    model_terminal_value(trajectory[s->N], reference_at(s, s->N), s->parameters, &terminal);
    model_terminal_value(trajectory[0], reference_at(s, 0), s->parameters, &if_stopped);
    if (s->critic) {
      terminal += critic_cost_at(s, trajectory[s->N], s->N);
      if_stopped += critic_cost_at(s, trajectory[0], 0);
    }
  }
  const double steps = larger(steps_to(s, usual), 1), total = sum(costs) + terminal;
  const double weighted_excess = sqrt(sum(squares));
  const double proximity = proximity_cost(s, trajectory[0] + NX);
  const double cost = solver->cost_weight * total + proximity + barrier;
  const double spread = larger(sum(costs) / steps - smallest(lowest), 0) +
                        larger(fabs(terminal - if_stopped), 0) / steps;
  return (Merit){
      .cost = isfinite(cost + weighted_excess) ? cost : NAN,
      .weighted_excess = weighted_excess,
      .excess_l2 = isfinite(cost) ? sqrt(sum(plain_squares)) : INFINITY,
      .excess_l1 = sum(excess_l1),
      .spread = solver->cost_weight * spread + proximity / steps,
      .level = (arrival.stage ? sum(costs) : total) / steps,
      .trend = solver->cost_weight * trend,
      .arrival = arrival,
  };
}

/* The paper's merit: the cost, plus the excess at a fixed price. */
INLINE double l1_merit(const Step *s, Merit merit) {
  return merit.cost + s->solver->violation_weight * merit.excess_l1;
}

/* Whether a trajectory is better to apply than the plan: the limits first, and then the cost. */
INLINE bool beats_plan(const Step *s, Merit other) {
  const Merit plan = s->merit;
  if (!s->solver->enforces_limits)
    return l1_merit(s, other) < l1_merit(s, plan) &&
           other.excess_l1 <= 2 * plan.excess_l1 + NEGLIGIBLE;
  if (isnan(other.cost)) return false;
  return other.weighted_excess < (1 - PROGRESS) * plan.weighted_excess ||
         (other.weighted_excess <= (1 + PROGRESS) * plan.weighted_excess && other.cost < plan.cost);
}

/* How poor a trajectory is as a place to linearize, where a small excess does not matter. */
INLINE double start_merit(const Step *s, Merit merit) {
  return isnan(merit.cost)
             ? INFINITY
             : merit.cost + START_EXCESS_PRICE * s->scales.horizon_cost_range * merit.excess_l2;
}

/* Whether a trajectory breaks a limit by enough to tell the user: `anywhere`, or with its first
 * control and the state that this leads to. */
static bool breaks_limit(const Step *s, Stage *trajectory, bool anywhere) {
  lanes g[NG + 1];
  mask broken = {0};
  const Arrival arrival = find_arrival(s, trajectory);
  for (int b = 0; b < s->block_count; b++) {
    const lanes stages = stages_of(b), allowed = REPORTED * tolerance_at(s, stages);
    evaluate_block(s, b, trajectory, g);
    if (NE) judge_rows(s, arrival, b, g);
    for (int i = 0; i < NG; i++) {
      const Row *row = &s->solver->rows[i];
      const mask watched =
          applies(row, stages) & (stages <= (anywhere ? INFINITY : smaller(row->first, 1)));
      broken |= watched & (g[i] * s->scales.inverse_size[i] > allowed);
    }
  }
  return any(broken);
}
