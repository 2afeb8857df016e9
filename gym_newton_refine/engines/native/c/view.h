/* What the policy sees, along a rollout, of wrappers that have a memory: frame stacks, clocks,
 * histories and running statistics. engines/view.py explains the table. */
#pragma once

#include "task.h"

/* One term of a column's weighted sum. The links are in order of their targets. */
typedef struct {
  int target, source;
  double weight;
} Link;

typedef struct {
  int columns, inputs;
  const Link *links;      /* the last has no target */
  const double *measured; /* a table for each environment */
  double *predicted;      /* and one for each rollout that is under way */
} View;

INLINE size_t view_size(const View *view) { return (size_t)VIEW_ROWS * view->columns; }

INLINE const double *measured_view(const View *view, int index) {
  return view->measured + index * view_size(view);
}

INLINE void copy_view(const View *view, const double *from, double *to) {
  memmove(to, from, sizeof(double) * view_size(view));
}

INLINE const double *view_input(const View *view, const double *table) {
  return table + view->columns - view->inputs;
}

/* Normalize a value by one column's moments, after adding it to them. */
static double normalized(double value, double *column, int columns) {
  double *mean = &column[VIEW_MEAN * columns], *variance = &column[VIEW_VARIANCE * columns];
  const double weight = 1 / ++column[VIEW_COUNT * columns], gap = value - *mean;
  if (weight > 0) {
    *mean += weight * gap;
    *variance = (1 - weight) * (*variance + weight * gap * gap);
  }
  const double limit = column[VIEW_LIMIT * columns];
  return clip((value - *mean) / sqrt(*variance + column[VIEW_EPSILON * columns]), -limit, limit);
}

/* Move a table on by a predicted step. */
static void advance_view(const View *view, double *table, const double *action,
                         const double *observation) {
  const int columns = view->columns;
  memcpy(table + VIEW_EARLIER * columns, table, sizeof(double) * columns);
  memcpy(table + 1, action, sizeof(double) * NU);
  memcpy(table + 1 + NU, observation, sizeof(double) * NY);
  const Link *link = view->links;
  for (int i = 1 + NU + NY; i < columns; i++) {
    double sum = 0;
    for (; link->target == i; link++) sum += link->weight * table[link->source];
    const bool has_moments = table[VIEW_LIMIT * columns + i] > 0;
    table[i] = has_moments ? normalized(sum, table + i, columns) : sum;
  }
}

/* How the policy's input follows a small change of one environment's newest observation. The result
 * lies in `scratch`, which is a table. */
INLINE const double *view_response(const View *view, int index, const double *change,
                                   double *scratch) {
  const double *table = measured_view(view, index);
  const int columns = view->columns;
  memset(scratch, 0, sizeof(double) * view_size(view));
  memcpy(scratch + 1 + NU, change, sizeof(double) * NY);
  for (const Link *link = view->links; link->target; link++) {
    const double *column = table + link->target;
    const double variance = column[VIEW_VARIANCE * columns] + column[VIEW_EPSILON * columns];
    const double scale = column[VIEW_LIMIT * columns] > 0 ? sqrt(variance) : 1;
    scratch[link->target] += link->weight * scratch[link->source] / scale;
  }
  return view_input(view, scratch);
}
