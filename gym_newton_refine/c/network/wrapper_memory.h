/* What the policy sees, along a rollout, of wrappers that have a memory: frame stacks, clocks,
 * histories and running statistics. stack/memory.py explains the table. */
#pragma once

#include "../base/task.h"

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
} WrapperMemory;

INLINE size_t memory_size(const WrapperMemory *memory) {
  return (size_t)MEMORY_ROW_COUNT * memory->columns;
}

INLINE const double *measured_memory(const WrapperMemory *memory, int index) {
  return memory->measured + index * memory_size(memory);
}

INLINE void copy_memory(const WrapperMemory *memory, const double *from, double *to) {
  memmove(to, from, sizeof(double) * memory_size(memory));
}

INLINE const double *policy_input(const WrapperMemory *memory, const double *table) {
  return table + memory->columns - memory->inputs;
}

/* Normalize a value by one column's moments, after adding it to them. */
static double normalized(double value, double *column, int columns) {
  double *mean = &column[MEMORY_ROW_MEAN * columns],
         *variance = &column[MEMORY_ROW_VARIANCE * columns];
  const double weight = 1 / ++column[MEMORY_ROW_SAMPLES * columns], gap = value - *mean;
  if (weight > 0) {
    *mean += weight * gap;
    *variance = (1 - weight) * (*variance + weight * gap * gap);
  }
  const double limit = column[MEMORY_ROW_LIMIT * columns];
  return clip((value - *mean) / sqrt(*variance + column[MEMORY_ROW_EPSILON * columns]), -limit,
              limit);
}

/* Move a table on by a predicted step. */
static void advance_memory(const WrapperMemory *memory, double *table, const double *action,
                           const double *observation) {
  const int columns = memory->columns;
  memcpy(table + MEMORY_ROW_EARLIER * columns, table, sizeof(double) * columns);
  memcpy(table + 1, action, sizeof(double) * NU);
  memcpy(table + 1 + NU, observation, sizeof(double) * NY);
  const Link *link = memory->links;
  for (int i = 1 + NU + NY; i < columns; i++) {
    double sum = 0;
    for (; link->target == i; link++) sum += link->weight * table[link->source];
    const bool has_moments = table[MEMORY_ROW_LIMIT * columns + i] > 0;
    table[i] = has_moments ? normalized(sum, table + i, columns) : sum;
  }
}

/* How the policy's input follows a small change of one environment's newest observation. The result
 * lies in `scratch`, which is a table. */
INLINE const double *input_response(const WrapperMemory *memory, int index, const double *change,
                                    double *scratch) {
  const double *table = measured_memory(memory, index);
  const int columns = memory->columns;
  memset(scratch, 0, sizeof(double) * memory_size(memory));
  memcpy(scratch + 1 + NU, change, sizeof(double) * NY);
  for (const Link *link = memory->links; link->target; link++) {
    const double *column = table + link->target;
    const double variance =
        column[MEMORY_ROW_VARIANCE * columns] + column[MEMORY_ROW_EPSILON * columns];
    const double scale = column[MEMORY_ROW_LIMIT * columns] > 0 ? sqrt(variance) : 1;
    scratch[link->target] += link->weight * scratch[link->source] / scale;
  }
  return policy_input(memory, scratch);
}
