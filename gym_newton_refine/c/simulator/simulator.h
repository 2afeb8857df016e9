/* One step of a MuJoCo environment, and its agent's networks.
 *
 * This needs neither MuJoCo's headers nor its library to build. Python passes the functions, and
 * the addresses of the numbers in each thread's mjData. */
#pragma once

#include <setjmp.h>

#include "../network/network.h"
#include "../base/team.h"
#include "../network/wrapper_memory.h"

/* model.h has the sizes NX, ND, NU and NY, the ENTRIES of mjData that `model_outcome` reads, and
 * whether those need NEEDS_FORCES and NEEDS_PLACES to be computed. */

typedef void LogHandler(const int *level);
typedef void MessageHandler(const char *message);
typedef void Function(const void *model, void *data);

/* One thread's simulator. */
typedef struct {
  void *data;
  double *control;
  const double *const *entries;
  double *memory;
  Units *units;
} Worker;

typedef struct {
  Function *step, *find_forces, *find_places, *reset;
  void (*get_state)(const void *model, const void *data, double *state, int parts);
  void (*set_state)(const void *model, void *data, const double *state, int parts);
  /* For the calling thread. MuJoCo has the first since 3.10, and had the others before. */
  LogHandler *(*set_log_handler)(LogHandler *);
  void (*set_warning_handler)(MessageHandler *), (*set_error_handler)(MessageHandler *);
  const void *model;
  const Worker *workers;
  Team *team;
  const Network *policy, *heads;         /* a head of the critic reads the input, then the action */
  const WrapperMemory *memory;           /* or NULL */
  const double *low, *high, *half_range; /* of the action */
  const double *matrix, *offset;         /* from the action to the control, */
  const double *least, *most;            /* and its bounds */
  double perturbation, nudge;
  int threads, frames, head_count;
  int single_precision; /* whether the action is rounded to that */
  int parts, size;      /* of MuJoCo's state. A checkpoint is that, and the mark. */
  int warning_level, error_level;
  int index; /* of the environment in its batch */
} Simulator;

/* simulators/dynamics.py explains the fields. */
typedef struct {
  double state[NX], action[NU], next[NX], observation[NY], reward, ending;
} Transition;

/* MuJoCo would write a warning to a file, and end the process on an error. */
static _Thread_local struct {
  const Simulator *simulator;
  jmp_buf escape;
  bool warned;
} trouble;

static void note_trouble(const int *level) {
  if (*level >= trouble.simulator->error_level) longjmp(trouble.escape, 1);
  trouble.warned |= *level >= trouble.simulator->warning_level;
}

static void note_warning(const char *message) { trouble.warned = true; }

static void note_error(const char *message) { longjmp(trouble.escape, 1); }

/* Python's bindings only set the older handlers within their own calls, so none has to be kept. */
static LogHandler *set_handlers(const Simulator *simulator, LogHandler *handler) {
  if (simulator->set_log_handler) return simulator->set_log_handler(handler);
  simulator->set_warning_handler(handler ? note_warning : NULL);
  simulator->set_error_handler(handler ? note_error : NULL);
  return NULL;
}

/* Call one of MuJoCo's functions some times. Returns whether all went well. */
static bool call_safely(const Simulator *simulator, Function *function, void *data, int times) {
  LogHandler *const usual = set_handlers(simulator, note_trouble);
  trouble.simulator = simulator;
  trouble.warned = false;
  if (setjmp(trouble.escape))
    trouble.warned = true;
  else
    for (int i = 0; i < times && !trouble.warned; i++) function(simulator->model, data);
  /* This also clears the count that keeps MuJoCo from giving the same warning twice. */
  if (trouble.warned) simulator->reset(simulator->model, data);
  set_handlers(simulator, usual);
  return !trouble.warned;
}

static void read_outcome(const Worker *worker, double *observation, double *reward,
                         double *terminated, double *mark) {
  double entries[ENTRIES];
  const double before = *mark;
  for (int i = 0; i < ENTRIES; i++) entries[i] = *worker->entries[i];
  model_outcome(entries, worker->control, &before, observation, reward, terminated, mark);
}

INLINE double *state_in(double *checkpoint) { return checkpoint + 1; /* after the time */ }

/* Apply the transition's action to the worker, which is at `checkpoint`. Fills in the rest of the
 * transition, and moves the checkpoint on. */
static void take_step(const Simulator *simulator, const Worker *worker, double *checkpoint,
                      Transition *step) {
  for (int i = 0; i < NU; i++) {
    double control = simulator->offset[i];
    for (int j = 0; j < NU; j++) control += simulator->matrix[i * NU + j] * step->action[j];
    worker->control[i] = clip(control, simulator->least[i], simulator->most[i]);
  }
  memcpy(step->state, state_in(checkpoint), sizeof step->state);
  step->ending = ENDING_DIVERGED;
  if (!call_safely(simulator, simulator->step, worker->data, simulator->frames)) return;
  if (NEEDS_FORCES && !call_safely(simulator, simulator->find_forces, worker->data, 1)) return;

  double terminated;
  read_outcome(worker, step->observation, &step->reward, &terminated, &checkpoint[simulator->size]);
  simulator->get_state(simulator->model, worker->data, checkpoint, simulator->parts);
  memcpy(step->next, state_in(checkpoint), sizeof step->next);
  if (all_finite(step->observation, NY) && isfinite(step->reward))
    step->ending = terminated ? ENDING_TERMINATED : ENDING_NONE;
}

INLINE int input_size(const Simulator *simulator) { return simulator->policy->layers[0].inputs; }

/* Evaluate a network on `count` rows that are `stride` apart. Each has that many `outputs`. */
static void evaluate_all(const Network *network, const Worker *worker, const double *rows,
                         size_t stride, int count, double *outputs) {
  const int width = network->layers[network->depth - 1].outputs;
  const Pass pass = {.exact = true};
  int first = 0;
  for (const double *batch[BATCH]; first + BATCH <= count; first += BATCH) {
    for (int i = 0; i < BATCH; i++) batch[i] = rows + (first + i) * stride;
    evaluate_batch(network, batch, outputs + first * width, worker->units, pass);
  }
  for (; first < count; first++)
    evaluate_network(network, rows + first * stride, outputs + first * width, worker->units, pass);
}

/* The critic's values, in its own units. A row is the policy's input and then its action. */
static void judge(const Simulator *simulator, const Worker *worker, const double *rows, int count,
                  double *values) {
  double found[count];
  for (int head = 0; head < simulator->head_count; head++) {
    evaluate_all(&simulator->heads[head], worker, rows, input_size(simulator) + NU, count, found);
    for (int i = 0; i < count; i++) values[i] = head && values[i] < found[i] ? values[i] : found[i];
  }
}
