/* Lay a step's arrays out in the caller's buffers. */
#pragma once

#include "solver.h"

#define BLOCKS(N) ((N) / LANES + 1)

/* Each list applies X to the name and the length of some arrays, for a horizon N. So one list gives
 * both their size, which an export needs as a constant, and their places. */
/* clang-format off */
#define WARM_START_ARRAYS(X, N)                   \
  X(last.slack, NG * BLOCKS(N))                   \
  X(last.multiplier, NG * BLOCKS(N))              \
  X(last.costate, EXACT_HESSIAN * NX * BLOCKS(N)) \
  X(last.plan, (N) + 1)                           \
  X(last.feedback, N)

#define MEMBER_ARRAYS(X, N) \
  X(rollout, (N) + 1)       \
  X(trial, (N) + 1)         \
  X(first, 1)               \
  X(terminal, MEMBERS > 1)

#define SHARED_ARRAYS(X, N)            \
  X(blocks, BLOCKS(N))                 \
  X(guess, (N) + 1)                    \
  X(boundary, 1)                       \
  X(values, EXACT_HESSIAN * ((N) + 1)) \
  X(units, 2 * BATCH)

/* Every array starts on a cache line. */
#define IN_LINES(bytes) (((size_t)(bytes) + 63) / 64 * 64)
#define ARRAY_BYTES(name, length) + IN_LINES(sizeof(*((Step *)0)->name) * (length))
#define PLACE_ARRAY(name, length) s->name = (void *)buffer, buffer += ARRAY_BYTES(name, length);

#define WARM_START_BYTES(N) (WARM_START_ARRAYS(ARRAY_BYTES, N))
#define MEMBER_BYTES(N) (MEMBER_ARRAYS(ARRAY_BYTES, N))
#define SHARED_BYTES(N) (SHARED_ARRAYS(ARRAY_BYTES, N))
/* clang-format on */

/* Each environment has its memory, and each thread its workspace. */
#define WARM_STARTS_BYTES(N) (2 * WARM_START_BYTES(N))
#define WORKSPACE_BYTES(N) \
  (MEMBERS * MEMBER_BYTES(N) + SHARED_BYTES(N) + RESTARTS * WARM_START_BYTES(N))

static void place_last(Step *s, char *buffer) { WARM_START_ARRAYS(PLACE_ARRAY, s->N) }

/* An environment has two warm starts, and `committed` is the number of the last step's. */
static void place_warm_starts(Step *s, char *memory, int committed) {
  place_last(s, memory + (1 - committed) * WARM_START_BYTES(s->N));
  s->next = s->last;
  place_last(s, memory + committed * WARM_START_BYTES(s->N));
}

static void place_workspace(Step *s, char *workspace, int member) {
  char *buffer = workspace + member * MEMBER_BYTES(s->N);
  MEMBER_ARRAYS(PLACE_ARRAY, s->N)
  buffer = workspace + MEMBERS * MEMBER_BYTES(s->N);
  SHARED_ARRAYS(PLACE_ARRAY, s->N)
  s->incumbent = buffer;
  if (MEMBERS == 1) s->terminal = s->boundary; /* no other member will overwrite it */
  s->gaps = s->trial; /* they have served their purpose by the time that a trial is run */
}

/* Start a step of environment `index` on `slot`, as one member of a thread's group. */
static void open_step(Step *s, const Solver *solver, Slot *slot, int index, int thread,
                      int member) {
  const int N = solver->horizon;
  *s = (Step){.solver = solver, .N = N, .block_count = BLOCKS(N), .index = index, .slot = slot};
  s->critic = solver->critic;
  place_warm_starts(s, solver->warm_starts + index * WARM_STARTS_BYTES(N), (int)slot->warm_start);
  place_workspace(s, solver->workspaces + thread * WORKSPACE_BYTES(N), member);
  if (solver->memory) {
    s->memory =
        solver->memory->predicted + (thread * MEMBERS + member) * memory_size(solver->memory);
    s->seen = measured_memory(solver->memory, index);
  }
}
