/* The public functions, round the plain model's step. They do what engines/engine.py does in
 * gym-newton-refine. */
#include "../include/exported_refine.h"

#include "target.h"

#define MODEL_HEADER "../data/plain_model.h"
#include "step/single.h"
#if ADAPTS
#include "step/adapt.h"
#endif

#include "data/plain_settings.h"
#include "data/policy.h"
#include "data/task.h"

#include "calls.h"

static Slot slot;

/* The slot's copy that a step is prepared on. That learns nothing, so it has no samples. */
static double draft[offsetof(Slot, history.samples) / sizeof(double)];
static bool is_prepared;

#if HAS_VIEW /* the memory of frame stacks and their like */
static double measured[VIEW_ROWS * VIEW_COLUMNS], predicted[VIEW_ROWS * VIEW_COLUMNS];
static const View VIEW = {VIEW_COLUMNS, VIEW_INPUTS, LINKS, measured, predicted};
static const View FIRST_VIEW = {VIEW_COLUMNS, VIEW_INPUTS, FIRST_LINKS, measured, predicted};
#endif
static bool has_seen; /* a finite observation, in this episode */

static void set_up(void) {
  if (solver.slots) return;
  memcpy(&slot, FRESH_SLOT, sizeof FRESH_SLOT);
  solver.slots = &slot;
  solver.draft = (Slot *)(void *)draft;
  solver.reference = REFERENCE;
  solver.reference_length = REFERENCE_LENGTH;
#if ADAPTS
  solver.adapt = adapt;
#endif
#if HAS_POLICY
  solver.network = &NETWORK;
#endif
#if HAS_VIEW
  solver.view = &VIEW;
#endif
}

static void run(Call call) {
#if HAS_CORRECTED
  if (try_call(call)) exported_corrected_(call, &solver);
#else
  try_call(call);
#endif
}

/* A view skips an observation that is not finite, rather than remember it. */
static void observe_plant(const double *observation) {
  memcpy(slot.observation, observation, sizeof slot.observation);
  if (!all_finite(observation, NY)) return;
#if HAS_VIEW
  if (!has_seen) copy_view(&VIEW, FRESH_VIEW, measured);
  advance_view(has_seen ? &VIEW : &FIRST_VIEW, measured, slot.action, observation);
#endif
  has_seen = true;
}

static exported_status step(Call call, const double *observation, const double *proposal,
                            double *action) {
  set_up();
  observe_plant(observation);
  slot.proposed = proposal != NULL;
  if (proposal) memcpy(slot.proposal, proposal, sizeof slot.proposal);
  is_prepared = false;
  run(call);
  memcpy(action, slot.action, sizeof slot.action);
  return (exported_status)slot.status;
}

/* Whether rows of `width` values are free of NaN, and of infinities where those may not be. */
static bool are_valid(const double *values, int rows, int width, const bool *may_be_infinite) {
  for (int row = 0; row < rows; row++)
    for (int i = 0; i < width; i++, values++)
      if (isnan(*values) || (isinf(*values) && !may_be_infinite[i])) return false;
  return true;
}

void exported_reset(void) {
  const size_t kept = offsetof(Slot, fallback); /* all from there on belongs to an episode */
  set_up();
  memset((char *)&slot + kept, 0, sizeof slot - kept);
  memcpy((char *)&slot + kept, (const char *)FRESH_SLOT + kept, sizeof FRESH_SLOT - kept);
  is_prepared = has_seen = false;
}

exported_status exported_refine(const double *observation, const double *proposal, double *action) {
  return step(STEP, observation, proposal, action);
}

void exported_prepare(void) {
  if (!slot.planned || is_prepared) return;
  slot.proposed = false;
  memcpy(draft, &slot, sizeof draft);
  run(PREPARE);
  is_prepared = true;
}

exported_status exported_feedback(const double *observation, double *action) {
  return step(is_prepared ? FEEDBACK : STEP, observation, NULL, action);
}

bool exported_set_applied(const double *action) {
  if (!all_finite(action, NU)) return false;
  memcpy(slot.action, action, sizeof slot.action);
  is_prepared = false;
  return true;
}

bool exported_set_parameters(const double *parameters) {
  if (!are_valid(parameters, 1, PLANT_NP, PARAMETER_MAY_BE_INFINITE)) return false;
  set_up();
  for (int i = 0; i < PLANT_NP; i++) slot.parameters[i] = parameters[i];
  is_prepared = false;
  return true;
}

bool exported_set_reference(const double *rows, int count) {
  if (!rows || count < 1 || !are_valid(rows, count, NR, REFERENCE_MAY_BE_INFINITE)) return false;
  set_up();
  solver.reference = rows;
  solver.reference_length = count;
  is_prepared = false;
  return true;
}

exported_report exported_get_report(void) {
  return (exported_report){(exported_status)slot.status, (int)slot.iterations, slot.step_size,
                           slot.gain, slot.model_error};
}

/* A disturbance that is slight beside its state's own changes is left out. */
exported_estimate exported_get_estimate(void) {
  set_up();
  const Estimate *found = &slot.estimate;
  exported_estimate estimate = {
      .delay = (int)found->delay, .lag = found->lag, .mismatch = is_mismatched(&slot)};
  memcpy(estimate.gains, found->gain, sizeof estimate.gains);
  for (int i = 0; i < PLANT_NX; i++)
    if (fabs(found->disturbance[i]) > slot.history.floor[i])
      estimate.disturbance[i] = found->disturbance[i];
  return estimate;
}

const char *exported_status_name(exported_status status) {
  static const char *const names[] = {@STATUS_NAMES@};
  return (size_t)status < sizeof names / sizeof *names ? names[status] : "unknown";
}
