/* The public functions, round the plain model's step. They do what engines/engine.py does in
 * gym-newton-refine. */
#include "../include/exported_refine.h"

#include "target.h"

#define MODEL_HEADER "../../data/plain_model.h"
#include "step/estimator/update.h"
#include "step/host/single.h"

#include "data/plain_settings.h"
#include "data/policy.h"
#include "data/task.h"

#include "calls.h"

static Slot slot, draft; /* a step is prepared on the draft */
static History history;
static const Estimator ESTIMATOR = {ESTIMATOR_SETTINGS, .solver = &controller.solver, .history = &history};
static bool is_prepared;

#if HAS_MEMORY /* the memory of frame stacks and their like */
static double past[MEMORY_ROW_COUNT * MEMORY_COLUMNS], ahead[MEMORY_ROW_COUNT * MEMORY_COLUMNS];
static const WrapperMemory MEMORY = {MEMORY_COLUMNS, MEMORY_INPUTS, LINKS, past, ahead};
static const WrapperMemory FIRST_MEMORY = {MEMORY_COLUMNS, MEMORY_INPUTS, FIRST_LINKS, past, ahead};
#endif
static bool has_inputs; /* for the coming step */
static bool has_seen; /* a finite observation, in this episode */

/* For corrected.c. */
void exported_network_(const Network *network, const double *observation, double *action,
                       Units *scratch, Pass pass) {
  evaluate_network(network, observation, action, scratch, pass);
}

static void rest_commands(void) {
  for (int j = 0; j < NU; j++) {
    slot.commands.old_level[j] = controller.solver.controls[j].rest;
    for (int t = 0; t < SENT; t++) slot.commands.sent[t][j] = slot.commands.old_level[j];
  }
}

static void set_up(void) {
  if (controller.slots) return;
  memcpy(&slot, FRESH_SLOT, sizeof FRESH_SLOT);
  rest_commands();
  controller.slots = &slot;
  controller.draft = &draft;
  controller.solver.reference = REFERENCE;
  controller.solver.reference_length = REFERENCE_LENGTH;
  controller.estimator = &ESTIMATOR;
  controller.update_estimate = update_estimate;
#if HAS_POLICY
  controller.solver.network = &NETWORK;
#endif
#if HAS_MEMORY
  controller.solver.memory = &MEMORY;
#endif
}

static void run(Call call) {
#if HAS_CORRECTED
  if (dispatch(call) == DISPATCH_CORRECTED) exported_corrected_(call, &controller);
#else
  dispatch(call);
#endif
}

/* The wrappers' memory skips an observation that is not finite, rather than remember it. */
static void observe_plant(const double *observation) {
  memcpy(slot.observation, observation, sizeof slot.observation);
  if (!all_finite(observation, NY)) return;
#if HAS_MEMORY
  if (!has_seen) copy_memory(&MEMORY, FRESH_MEMORY, past);
  advance_memory(has_seen ? &MEMORY : &FIRST_MEMORY, past, slot.action, observation);
#endif
  has_seen = true;
}

static exported_status step(Call call, const double *observation, const double *proposal,
                            double *action) {
  set_up();
  observe_plant(observation);
  slot.proposed = proposal != NULL;
  if (proposal) memcpy(slot.proposal, proposal, sizeof slot.proposal);
  if (EXPORTED_INPUTS && !has_inputs) slot.observation[0] = NAN;
  is_prepared = has_inputs = false;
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
  rest_commands();
  memset(&history, 0, sizeof history);
  is_prepared = has_seen = false;
}

exported_status exported_refine(const double *observation, const double *proposal, double *action) {
  return step(STEP, observation, proposal, action);
}

bool exported_prepare_first(const double *observation) {
  double action[NU];
  set_up();
  if (slot.clock) return false;
  const double work_limit = slot.work_limit;
  const bool had_inputs = has_inputs;
  slot.work_limit = 0;
  step(STEP, observation, NULL, action);
  slot.work_limit = work_limit, slot.clock = 0;
  has_inputs = had_inputs, has_seen = false;
  return slot.planned;
}

void exported_prepare(void) {
  if (!slot.planned || !slot.clock || is_prepared) return;
  slot.proposed = false;
  draft = slot;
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

bool exported_set_inputs(const double *inputs) {
  if (!all_finite(inputs, EXPORTED_INPUTS)) return false;
  set_up();
  for (int i = 0; i < EXPORTED_INPUTS; i++)
    (i < INPUT_STATES ? slot.state : slot.parameters)[INPUT_PLACES[i]] = inputs[i];
  return has_inputs = true;
}

bool exported_set_parameters(const double *parameters) {
  if (!are_valid(parameters, 1, TASK_NP, PARAMETER_MAY_BE_INFINITE)) return false;
  set_up();
  for (int i = 0; i < TASK_NP; i++) slot.parameters[i] = parameters[i];
  is_prepared = false;
  return true;
}

bool exported_set_reference(const double *rows, int count) {
  if (!rows || count < 1 || !are_valid(rows, count, NR, REFERENCE_MAY_BE_INFINITE)) return false;
  set_up();
  controller.solver.reference = rows;
  controller.solver.reference_length = count;
  slot.reference_start = 0;
  is_prepared = false;
  return true;
}

bool exported_set_reference_from_now(const double *rows, int count) {
  if (!exported_set_reference(rows, count)) return false;
  slot.reference_start = slot.clock;
  return true;
}

exported_report exported_get_report(void) {
  return (exported_report){(exported_status)slot.status, (int)slot.iterations, slot.step_size,
                           slot.predicted_decrease, slot.model_error};
}

/* A disturbance that is slight beside its state's own changes is left out. */
exported_estimate exported_get_estimate(void) {
  set_up();
  const Estimate *found = &slot.estimate;
  exported_estimate estimate = {
      .delay = (int)found->delay, .lag = found->lag, .mismatch = found->mismatch,
      .trust = found->trust};
  for (int j = 0; j < NU; j++) estimate.gains[j] = found->actuator_gain[j][j];
  for (int i = 0; i < TASK_NX; i++)
    if (fabs(found->disturbance[i]) > history.floor[i])
      estimate.disturbance[i] = found->disturbance[i];
  return estimate;
}

const char *exported_status_name(exported_status status) {
  static const char *const names[] = {@STATUS_NAMES@};
  return (size_t)status < sizeof names / sizeof *names ? names[status] : "unknown";
}
