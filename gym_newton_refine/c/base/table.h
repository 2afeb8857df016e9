/* Multilinear interpolation on a grid, which carries on in a straight line beyond it. */
#pragma once

typedef struct {
  int dimensions, outputs;
  const int *starts; /* of each axis in the grid, and then the grid's end */
  const double *grid;
  const double *values; /* the outputs change fastest, then the first axis */
} Table;

/* The last of `count` points that is at or below x, but never the very last. */
static inline int find_cell(const double *points, int count, double x) {
  int low = 0, high = count - 1;
  while (high - low > 1) {
    const int middle = (low + high) / 2;
    if (x < points[middle])
      high = middle;
    else
      low = middle;
  }
  return low;
}

/* One output at x; or its slope along an axis, unless `along` is -1. */
static inline double interpolate(const Table *table, const double *x, int output, int along) {
  double total = 0;
  for (int corner = 0; corner < 1 << table->dimensions; corner++) {
    double weight = 1;
    int at = output, stride = table->outputs;
    for (int axis = 0; axis < table->dimensions; axis++) {
      const double *points = table->grid + table->starts[axis];
      const int count = table->starts[axis + 1] - table->starts[axis];
      const int cell = find_cell(points, count, x[axis]), upper = corner >> axis & 1;
      const double width = points[cell + 1] - points[cell];
      const double share = (x[axis] - points[cell]) / width;
      if (axis == along)
        weight *= (upper ? 1 : -1) / width;
      else
        weight *= upper ? share : 1 - share;
      at += (cell + upper) * stride;
      stride *= count;
    }
    total += weight * table->values[at];
  }
  return total;
}
