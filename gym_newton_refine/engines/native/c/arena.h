/* Lay a step's arrays out in the caller's buffers. With a null buffer, these only count bytes. */
#pragma once

#include "solver.h"

typedef struct {
  char *buffer;
  size_t used;
} Arena;

/* Hand out the next `bytes`, on a cache line. */
INLINE void *take(Arena *arena, size_t bytes) {
  const size_t start = arena->used;
  arena->used += (bytes + 63) / 64 * 64;
  return arena->buffer ? arena->buffer + start : NULL;
}

INLINE size_t lay_out_warm_start(const Step *s, char *buffer, WarmStart *warm) {
  Arena arena = {buffer};
  warm->slack = take(&arena, sizeof(lanes) * s->block_count * NG);
  warm->multiplier = take(&arena, sizeof(lanes) * s->block_count * NG);
  warm->costate = EXACT_HESSIAN ? take(&arena, sizeof(lanes) * s->block_count * NX) : NULL;
  warm->plan = take(&arena, sizeof(Stage) * (s->N + 1));
  warm->gains = take(&arena, sizeof(Gain) * s->N);
  return arena.used;
}

/* An environment has two warm starts, and `committed` is the number of the last step's. */
static size_t lay_out_memory(Step *s, char *buffer, int committed) {
  const size_t each = lay_out_warm_start(s, NULL, &s->last);
  if (buffer) {
    lay_out_warm_start(s, buffer + committed * each, &s->last);
    lay_out_warm_start(s, buffer + (1 - committed) * each, &s->next);
  }
  return 2 * each;
}

static size_t lay_out_member(Step *s, char *buffer) {
  Arena arena = {buffer};
  s->rollout = take(&arena, sizeof(Stage) * (s->N + 1));
  s->trial = take(&arena, sizeof(Stage) * (s->N + 1));
  s->references = take(&arena, sizeof(lanes) * s->block_count * NR);
  s->first = take(&arena, sizeof(Value));
  s->terminal = take(&arena, sizeof(Value));
  return arena.used;
}

static size_t lay_out_workspace(Step *s, char *buffer, int member) {
  const size_t each = lay_out_member(s, NULL);
  if (buffer) lay_out_member(s, buffer + member * each);
  Arena arena = {buffer, LANES * each};
  s->blocks = take(&arena, sizeof(Block) * s->block_count);
  s->guess = take(&arena, sizeof(Stage) * (s->N + 1));
  s->gaps = take(&arena, sizeof(Stage) * s->N);
  s->boundary = take(&arena, sizeof(Value));
  s->values = EXACT_HESSIAN ? take(&arena, sizeof(Value) * (s->N + 1)) : NULL;
  s->units = take(&arena, sizeof(Units) * 2 * BATCH);
  return arena.used;
}

INLINE Step step_of_horizon(int horizon) {
  return (Step){.N = horizon, .block_count = horizon / LANES + 1};
}

/* A step of environment `index` on `slot`, as one member of a thread's group. */
static Step open_step(const Solver *solver, Slot *slot, int index, int thread, int member) {
  Step s = step_of_horizon(solver->horizon);
  s.solver = solver;
  s.slot = slot;
  s.index = index;
  lay_out_memory(&s, solver->memories + index * lay_out_memory(&s, NULL, 0), slot->warm_start);
  lay_out_workspace(&s, solver->workspaces + thread * lay_out_workspace(&s, NULL, 0), member);
  const View *view = solver->view;
  if (view) s.view = view->predicted + (thread * LANES + member) * view_size(view);
  return s;
}
