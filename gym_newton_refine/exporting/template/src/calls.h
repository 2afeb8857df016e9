/* One model's controller. controller.c includes this for the plain model, and corrected.c for the
 * corrected one, each after that model's settings. */
#pragma once

/* Only one of the two plans at a time, so they share the memory of the larger. */
extern char exported_memory_[];
#define ARRAYS_BYTES (WARM_STARTS_BYTES(HORIZON) + WORKSPACE_BYTES(HORIZON))
#if CORRECTED == HAS_CORRECTED
_Alignas(64) char exported_memory_[ARRAYS_BYTES + sizeof(Step)];
#endif

static Controller controller = {
    .solver = {SETTINGS, .warm_starts = exported_memory_,
               .workspaces = exported_memory_ + WARM_STARTS_BYTES(HORIZON)},
    .count = 1,
    .prepared = (Step *)(exported_memory_ + ARRAYS_BYTES),
};

/* There is no clock. */
static Stopwatch *start_stopwatch(Stopwatch *watch) { return watch; }

static void end_phase(Stopwatch *watch, Phase phase) { (void)watch, (void)phase; }

typedef enum { STEP, PREPARE, FEEDBACK } Call;

static Dispatch dispatch(Call call) {
  if (call == PREPARE) return dispatch_prepare(&controller, NULL);
  return call == STEP ? dispatch_step(&controller, NULL) : dispatch_feedback(&controller, NULL);
}

/* In corrected.c. `plain` is that model's controller. */
void exported_corrected_(int call, const void *plain);
