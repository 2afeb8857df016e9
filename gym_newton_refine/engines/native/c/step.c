/* The step: roll out, linearize, take the Newton step, search the line.
 *
 * This is the only translation unit; each header holds one part of the algorithm. The nr_*
 * functions are what native/engine.py calls. */
#define _GNU_SOURCE
#include <time.h>

#include "line_search.h"
#include "newton.h"
#include "threads.h"

#define HOPELESS 5.  /* cost scales for each stage by which a rollout may trail the last plan */
#define SETBACK 0.25 /* a plan that is worse than the last by this share is suspect */

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* Charges the time since its last lap to a phase. A batch has none. */
typedef struct {
  double *seconds, last;
} Stopwatch;

static Stopwatch start(const Solver *solver) {
  return (Stopwatch){memset(solver->seconds, 0, sizeof(double) * PHASES), now()};
}

static void lap(Stopwatch *watch, int phase) {
  if (!watch) return;
  const double time = now();
  watch->seconds[phase] += time - watch->last;
  watch->last = time;
}

/* Read the proposed action as a control, if there is a usable one. */
static void read_proposal(Step *s) {
  model_control(s->slot->proposal, s->anchor);
  clip_control(s->solver, s->anchor);
  s->proposed = s->slot->proposed && all_finite(s->slot->proposal, NU) && all_finite(s->anchor, NU);
}

/* Read the state, and any parameters, from the observation. */
static bool measure(Slot *slot) {
  if (!all_finite(slot->observation, NY)) return false;
  double parameters[NP + 1];
  if (!slot->state_given) model_state(slot->observation, slot->state);
  model_parameters(slot->observation, slot->parameters, parameters);
  memcpy(slot->parameters, parameters, sizeof slot->parameters);
  return all_finite(slot->state, NX);
}

/* Take the rollout as the plan to beat. */
static void begin(Step *s) {
  s->slot->iterations = s->slot->step_size = 0;
  if (!s->proposed) memcpy(s->anchor, s->rollout[0] + NX, sizeof s->anchor);
  memcpy(s->plan, s->rollout, sizeof(Stage) * (s->N + 1));
  load_references(s);
  s->merit = s->first_merit = merit(s, s->plan);
  s->searching = isfinite(s->merit.value);
  s->status = s->searching ? NO_IMPROVEMENT : ROLLOUT_DIVERGED;
  /* A rollout that tumbles is no place to linearize. */
  if (s->searching) consider_previous_plan(s, HOPELESS * s->N * s->solver->cost_scale);
}

/* The whole step, for up to LANES environments whose states are known. */
static void refine(Step *const *steps, int count, Stopwatch *watch) {
  const Solver *solver = steps[0]->solver;
  if (solver->network && count > 1)
    rollout_together(steps, count);
  else
    for (int l = 0; l < count; l++) rollout(steps[l]);
  for (int l = 0; l < count; l++) begin(steps[l]);
  lap(watch, ROLLOUT);

  for (int round = 0, solved = 1; round < solver->linearizations && solved; round++) {
    Step *stepped[LANES];
    solved = 0;
    for (int l = 0; l < count; l++) {
      Step *s = steps[l];
      if (!s->searching) continue;
      if (s->slot->duals != WARM)
        forget_duals(s);
      else if (round == 0)
        shift_duals(s);
      linearize(s);
      lap(watch, LINEARIZATION);
      if (newton_step(s))
        stepped[solved++] = s;
      else
        s->status = SOLVER_FAILED, s->searching = false;
      lap(watch, NEWTON);
    }
    line_search(stepped, solved);
    lap(watch, LINE_SEARCH);
  }

  for (int l = 0; l < count; l++) {
    Step *s = steps[l];
    if (s->status > NO_IMPROVEMENT) continue;
    /* The policy may not know how to finish what the previous plan began. */
    consider_previous_plan(
        s, solver->keep_plan == ALWAYS ? -INFINITY : SETBACK * fabs(s->slot->merit));
    memcpy(s->previous_plan, s->plan, sizeof(Stage) * (s->N + 1));
    s->slot->merit = s->merit.value, s->slot->gain = s->first_merit.value - s->merit.value;
  }
  lap(watch, LINE_SEARCH);
}

/* Apply the plan. Failing that, the agent's action; failing that, the last plan's next control. */
static void finish(const Step *s, Status status) {
  Slot *slot = s->slot;
  const double *control = s->proposed ? s->anchor : slot->fallback;
  slot->planned = status <= NO_IMPROVEMENT;
  if (slot->planned) {
    control = s->plan[0] + NX;
    memcpy(slot->fallback, s->plan[1] + NX, sizeof slot->fallback);
    if (slot->proposed && !s->proposed) status = BAD_ACTION;
  } else {
    if (!s->proposed && status != BAD_OBSERVATION && all_finite(s->rollout[0], NW))
      control = s->rollout[0] + NX;
    slot->duals = COLD, slot->iterations = slot->step_size = slot->gain = 0;
  }
  memcpy(slot->control, control, sizeof slot->control);
  model_action(slot->control, slot->action);
  slot->status = status;
  slot->clock++, slot->parity = !slot->parity;
}

void nr_step(const Solver *solver) {
  Step s = open_step(solver, 0, 0, 0);
  if (s.slot->idle) return;
  Stopwatch watch = start(solver);
  read_proposal(&s);
  if (measure(s.slot))
    refine(&(Step *){&s}, 1, &watch);
  else
    s.status = BAD_OBSERVATION;
  finish(&s, s.status);
}

/* The real-time split: all the work, from the state that the last control should lead to... */
void nr_prepare(const Solver *solver) {
  Step s = open_step(solver, 0, 0, 0);
  Slot *slot = s.slot;
  Stage last, next;
  Stopwatch watch = start(solver);
  memcpy(last, slot->state, sizeof slot->state);
  memcpy(last + NX, slot->control, sizeof slot->control);
  model_dynamics(last, reference_at(&s, -1), slot->parameters, next);
  as_measured(&s, next, slot->state);
  model_observation(slot->state, reference_at(&s, 0), slot->parameters, slot->observation);
  refine(&(Step *){&s}, 1, &watch);
  slot->status = s.status;
}

/* ...and then only the first stage's control law, on the state that was measured. */
void nr_feedback(const Solver *solver) {
  Step s = open_step(solver, 0, 0, 0);
  Status status = measure(s.slot) ? (Status)s.slot->status : BAD_OBSERVATION;
  if (status <= NO_IMPROVEMENT) {
    Stage w;
    memcpy(w, s.slot->state, sizeof s.slot->state);
    follow(&s.gains[0], 0, s.plan[0], w);
    if (!all_finite(w, NW)) status = SOLVER_FAILED;
    clip_control(solver, w + NX);
    memcpy(s.plan[0], w, sizeof w);
  }
  finish(&s, status);
}

void nr_rollout(const Solver *solver, int index, Stage *trajectory) {
  Step s = open_step(solver, index, 0, 0);
  s.rollout = trajectory;
  read_proposal(&s);
  rollout(&s);
}

/* Write the record that `unpack_plan` in engines/engine.py reads. */
void nr_export(const Solver *solver, double *record) {
  const Step s = open_step(solver, 0, 0, 0);
  const size_t length = (size_t)NW * (s.N + 1);
  double *value = record + 2 * length;
  memcpy(record, s.rollout, sizeof(double) * length);
  memcpy(record + length, s.plan, sizeof(double) * length);
  for (int i = 0; i < NX; i++) memcpy(value + i * NX, s.terminal->P[i], sizeof(double) * NX);
  memcpy(value + NX * NX, s.terminal->p, sizeof s.terminal->p);
}

/* Step one group of LANES consecutive environments. */
static void step_group(const void *context, int group, int thread) {
  const Solver *solver = context;
  const int first = group * LANES;
  Step members[LANES], *steps[LANES];
  int count = 0;
  for (int index = first; index < first + LANES && index < solver->count; index++) {
    if (solver->slots[index].idle) continue;
    Step *s = steps[count] = &members[count];
    *s = open_step(solver, index, thread, count);
    read_proposal(s);
    if (measure(s->slot))
      count++;
    else
      finish(s, BAD_OBSERVATION);
  }
  if (count) refine(steps, count, NULL);
  for (int l = 0; l < count; l++) finish(steps[l], steps[l]->status);
}

void nr_step_batch(const Solver *solver) {
  const int groups = (solver->count + LANES - 1) / LANES;
  parallel_for(step_group, solver, groups, solver->callback ? 1 : solver->threads);
}

size_t nr_memory_size(int horizon) {
  Step s = sized(horizon);
  return carve_memory(&s, NULL, 0);
}

size_t nr_workspace_size(int horizon) {
  Step s = sized(horizon);
  return carve_workspace(&s, NULL, 0);
}

int nr_vector_floats(void) { return FLOATS; }
