/* Dynamics from equations: the functions that codegen.py wrote into model.h. */
#pragma once

#include "dynamics.h"

INLINE void dynamics_step(const double *w, const double *r, const double *p, double *next) {
  model_dynamics(w, r, p, next);
}

INLINE void dynamics_step_lanes(const lanes *w, const lanes *r, const lanes *p, lanes *next) {
  model_dynamics_lanes(w, r, p, next);
}

INLINE void dynamics_jacobian_lanes(const lanes *w, const lanes *r, const lanes *p, lanes *F) {
  model_jacobian_lanes(w, r, p, F);
}

INLINE void dynamics_difference(const double *x, const double *origin, double *difference) {
  model_difference(x, origin, difference);
}
