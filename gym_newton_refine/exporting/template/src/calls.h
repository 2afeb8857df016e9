/* One model's solver. controller.c includes this for the plain model, and corrected.c for the
 * corrected one, each after that model's settings. */
#pragma once

/* Only one of the two plans at a time, so they share the memory of the larger. */
extern char exported_memory_[];
#if CORRECTED == HAS_CORRECTED
_Alignas(64) char exported_memory_[MEMORY_BYTES(HORIZON) + WORKSPACE_BYTES(HORIZON) + sizeof(Step)];
#endif

static Solver solver = {
    SETTINGS,
    .count = 1,
    .memories = exported_memory_,
    .workspaces = exported_memory_ + MEMORY_BYTES(HORIZON),
    .prepared = exported_memory_ + MEMORY_BYTES(HORIZON) + WORKSPACE_BYTES(HORIZON),
};

/* There is no clock. */
static Stopwatch *start_stopwatch(Stopwatch *watch) { return watch; }

static void end_phase(Stopwatch *watch, Phase phase) { (void)watch, (void)phase; }

typedef enum { STEP, PREPARE, FEEDBACK } Call;

/* Returns whether this model has left the call to the other. */
static bool try_call(Call call) {
  if (call == PREPARE) return try_prepare(&solver, NULL);
  return call == STEP ? try_step(&solver, NULL) : try_feedback(&solver, NULL);
}

/* In corrected.c. `plain` is that model's solver. */
void exported_corrected_(int call, const void *plain);
