/* The Riccati recursions that a step may still take under its work limit.
 *
 * What it has no work left for is unfinished. The next step then goes on from its plan and duals.
 */
#pragma once

#include "slot.h"

INLINE void begin_work(Slot *slot) {
  const double share = 1 - EXAMINATION_SHARE * slot->examined;
  slot->work = slot->work_limit ? larger(round(share * slot->work_limit), 1) : INFINITY;
  slot->examined = false;
  slot->resumes = slot->unfinished && slot->planned;
  slot->unfinished = false;
  slot->regularization *= KEPT_REGULARIZATION;
}

/* Ask this where the step wants another recursion. */
INLINE bool has_work(Slot *slot) {
  if (slot->work < 1) slot->unfinished = true;
  return slot->work >= 1;
}

/* Pay for a trial that a line search has rejected. That may overdraw the work by a recursion. */
INLINE bool may_try_again(Slot *slot) {
  slot->work -= TRIAL_WORK;
  return slot->work >= -1;
}

/* How often the step may repeat something that costs about a recursion, but takes none. */
INLINE double most_repeats(const Slot *slot, double most) {
  return slot->work_limit ? smaller(slot->work_limit, most) : most;
}
