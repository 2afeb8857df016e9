/* The interior-point Newton step on one linearization. */
#pragma once

#include "duals.h"
#include "linearize.h"
#include "riccati.h"

/* Solve stages [0, end) from cold duals, lowering tau to `target`. Row-by-row steps are quick but
 * can cycle. If they do, start again deep inside the limits, and share one step length. */
static bool converge(Step *s, int end, double target) {
  double tau = fmax(target, s->scales.barrier), mean;
  centre(s, end, tau, INTERIOR);
  for (int iteration = 0, held_back = 0; iteration < CONVERGE_ITERATIONS; iteration++) {
    if (!has_work(s->slot)) break;
    const bool shared = held_back >= ROWWISE_ITERATIONS;
    s->slot->iterations++;
    if (!riccati_recursion(s, 0, end, tau) || !forward_pass(s, 0, end)) return false;
    const Update update = update_duals(s, 0, end, tau, shared);
    const bool clipped = update.clipped;
    if (clipped && ++held_back == ROWWISE_ITERATIONS) {
      tau = fmax(tau, fmax(update.largest_multiplier, RESTART_BARRIER * s->scales.cost));
      centre(s, end, tau, 1);
    } else if (!clipped || shared) {
      if (complementary(s, end, tau, target, &mean) && !clipped) break;
      tau = fmax(target, (clipped ? CAUTIOUS_DECREASE : BARRIER_DECREASE) * mean);
    }
  }
  return true;
}

/* Get first duals by solving the first quadratic program outright (the paper's Remark 1). */
static bool start_cold(Step *s) {
  const Solver *solver = s->solver;
  const bool needs_duals = !solver->fixed_barrier && solver->optimized_stages < s->N;
  if (!needs_duals && !EXACT_HESSIAN) return true;
  if (!converge(s, s->N + 1, s->scales.barrier)) return false;
  s->length = 1, s->slot->duals = DUALS_USABLE; /* in case the work has run out */
  if (EXACT_HESSIAN && has_work(s->slot)) {
    update_costates(s);
    linearize(s);
    s->regularization = s->slot->regularization;
  }
  return true;
}

/* One step, repeated only while it contradicts its own bounds (the safeguard). From the
 * second spare linearization on, the program is solved in full, from cold duals if need be. */
static bool newton_step(Step *s) {
  const Solver *solver = s->solver;
  const int end = s->N + 1;
  const int head = solver->optimized_stages == s->N ? end : solver->optimized_stages;
  const bool in_full = s->round > solver->linearizations;
  s->regularization = s->slot->regularization;
  if (!has_work(s->slot) || (s->slot->duals == DUALS_NONE && !start_cold(s))) return false;
  if (solver->fixed_barrier || s->slot->duals == DUALS_TOO_LARGE)
    centre(s, end, s->scales.barrier, INTERIOR);
  const int most = in_full ? solver->max_iterations + 1 : solver->max_iterations;
  for (int iteration = 0; iteration < most && has_work(s->slot); iteration++) {
    if (iteration == solver->max_iterations && !converge(s, end, s->scales.barrier)) return false;
    if (!has_work(s->slot)) break;
    if (!riccati_recursion(s, head, end, s->scales.barrier)) return false;
    if (head == 0)
      s->slot->iterations++;
    else if (!converge(s, head, s->scales.converged_barrier))
      return false;
    if (!forward_pass(s, head, end)) return false;
    const Update update = update_duals(s, head, end, s->scales.barrier, solver->shared_step);
    s->length = head ? 1 : update.length;
    s->slot->duals = update.largest_multiplier > LARGEST_MULTIPLIER * s->scales.cost
                         ? DUALS_TOO_LARGE
                         : DUALS_USABLE;
    if (!(in_full ? update.clipped : update.contradiction)) break;
  }
  if (EXACT_HESSIAN) update_costates(s);
  return true;
}
