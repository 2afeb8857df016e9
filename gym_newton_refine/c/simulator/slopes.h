/* The closed loop's derivatives on a simulator, by finite differences.
 * simulators/own_code.py is the same in Python, and explains it. */
#pragma once

#include "simulator.h"

/* model.h says where each of the ND directions lies in the state: at PLACE, or about one AXIS of
 * the quaternion that starts there. */
#define DIRECTIONS (ND + NU)

/* Each array has a row for each stage. */
typedef struct {
  const Simulator *simulator;
  const double *checkpoints, *inputs, *rewarded, *trusted;
  const Transition *planned;
  Transition (*steps)[1 + DIRECTIONS]; /* the first is not moved */
  double (*moves)[DIRECTIONS], (*F)[DIRECTIONS][DIRECTIONS], (*gradient)[DIRECTIONS];
} Linearization;

static void multiply_quaternions(const double *a, const double *b, double *product) {
  product[0] = a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3];
  for (int i = 1; i < 4; i++) {
    const int j = i % 3 + 1, k = j % 3 + 1;
    product[i] = a[0] * b[i] + b[0] * a[i] + a[j] * b[k] - a[k] * b[j];
  }
}

static void move_state(double *x, int direction, double length) {
  double *place = x + PLACE[direction], before[4], turn[4] = {sqrt(1 - length * length / 4)};
  if (AXIS[direction] < 0) {
    *place += length;
    return;
  }
  memcpy(before, place, sizeof before);
  turn[1 + AXIS[direction]] = length / 2;
  multiply_quaternions(before, turn, place);
}

static double change_along(int direction, const double *x, const double *origin) {
  const double *to = x + PLACE[direction], *from = origin + PLACE[direction];
  if (AXIS[direction] < 0) return *to - *from;
  double turn[4];
  multiply_quaternions((double[]){from[0], -from[1], -from[2], -from[3]}, to, turn);
  return copysign(2, turn[0]) * turn[1 + AXIS[direction]];
}

/* One step from a stage, after a small move along one direction or none. */
static void take_moved_step(const void *context, int item, int thread) {
  const Linearization *l = context;
  const Simulator *simulator = l->simulator;
  const Worker *worker = &simulator->workers[thread];
  const int k = item / (1 + DIRECTIONS), direction = item % (1 + DIRECTIONS) - 1;
  Transition *step = &l->steps[k][1 + direction];
  double checkpoint[simulator->size + 1], unused[NY + 2];
  memcpy(checkpoint, l->checkpoints + (size_t)k * (simulator->size + 1), sizeof checkpoint);
  memcpy(step->action, l->planned[k].action, sizeof step->action);
  if (direction >= ND) {
    const int i = direction - ND;
    const double length = simulator->perturbation * simulator->half_range[i];
    step->action[i] += l->moves[k][direction] =
        step->action[i] + length > simulator->high[i] ? -length : length;
  } else if (direction >= 0) {
    move_state(state_in(checkpoint), direction, l->moves[k][direction] = simulator->perturbation);
  }
  simulator->set_state(simulator->model, worker->data, checkpoint, simulator->parts);
  if (NEEDS_PLACES) call_safely(simulator, simulator->find_places, worker->data, 1);
  read_outcome(worker, unused + 2, unused, unused + 1, &checkpoint[simulator->size]);
  take_step(simulator, worker, checkpoint, step);
}

/* The networks' input after a moved step, with its change stretched. Returns by how much. */
static double nudge_input(const Linearization *l, const Worker *worker, int k, int column,
                          double *input) {
  const Simulator *simulator = l->simulator;
  const int size = input_size(simulator);
  double observed[NY], largest = 0;
  for (int i = 0; i < NY; i++)
    observed[i] = l->steps[k][column].observation[i] - l->steps[k][0].observation[i];
  const WrapperMemory *memory = simulator->memory;
  const double *change =
      memory ? input_response(memory, simulator->index, observed, worker->memory) : observed;
  for (int i = 0; i < size; i++)
    largest = larger(largest, fabs(change[i] * simulator->policy->inverse_std[i]));
  const double stretch = largest > 1e-13 ? simulator->nudge / largest : 1;
  for (int i = 0; i < size; i++) input[i] = l->inputs[(size_t)k * size + i] + stretch * change[i];
  return stretch;
}

/* Stage k's F and gradient, from its steps. */
static void take_slopes(const void *context, int k, int thread) {
  const Linearization *l = context;
  const Simulator *simulator = l->simulator;
  const Worker *worker = &simulator->workers[thread];
  const Transition *first = l->steps[k];
  enum { COLUMNS = 1 + DIRECTIONS };
  const int size = input_size(simulator);
  double rows[COLUMNS][size + NU], stretch[COLUMNS], wanted[COLUMNS][NU], values[COLUMNS] = {0};
  for (int c = 0; c < COLUMNS; c++) stretch[c] = nudge_input(l, worker, k, c, rows[c]);
  evaluate_all(simulator->policy, worker, rows[0], size + NU, COLUMNS, (double *)wanted);
  for (int c = 0; c < COLUMNS; c++) memcpy(rows[c] + size, wanted[c], sizeof wanted[c]);
  if (l->trusted[k] > 0) judge(simulator, worker, rows[0], COLUMNS, values);

  for (int d = 0, c = 1; d < DIRECTIONS; d++, c++) {
    if (first[c].ending != first->ending) l->moves[k][d] = INFINITY;
    const double rate = (d < ND ? 1 : simulator->half_range[d - ND]) / l->moves[k][d];
    double *row = l->F[k][d];
    for (int i = 0; i < ND; i++) row[i] = rate * change_along(i, first[c].next, first->next);
    for (int i = 0; i < NU; i++)
      row[ND + i] = rate * (wanted[c][i] - wanted[0][i]) / (stretch[c] * simulator->half_range[i]);
    l->gradient[k][d] = rate * (l->rewarded[k] * (first[c].reward - first->reward) +
                                l->trusted[k] * (values[c] - values[0]) / stretch[c]);
  }
}
