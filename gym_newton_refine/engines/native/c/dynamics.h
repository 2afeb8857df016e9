/* All that the step knows of a plant's motion, as in engines/dynamics.py.
 *
 * Besides these functions, a kind of model supplies the Jacobian's sparsity: see `F_AT`.
 * The `lanes` forms take LANES stages at once. */
#pragma once

#include "solver.h"

INLINE void dynamics_step(const double *w, const double *r, const double *p, double *next);
INLINE void dynamics_step_lanes(const lanes *w, const lanes *r, const lanes *p, lanes *next);
INLINE void dynamics_jacobian_lanes(const lanes *w, const lanes *r, const lanes *p, lanes *F);

/* The change of state that leads from `origin` to `x`, the short way round. */
INLINE void dynamics_difference(const double *x, const double *origin, double *difference);
