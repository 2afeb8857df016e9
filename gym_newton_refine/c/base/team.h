/* Threads that stay for several parallel loops. Waking a core for each would take as long as a
 * tenth of a loop. They last for one step, so that forking the process stays safe. */
#pragma once

#include "threads.h"

typedef struct {
  Loop *_Atomic loop; /* that is open to helpers, or NULL */
  atomic_int helpers, joined, inside, dismissed;
  atomic_long opened; /* how many loops have been */
} Team;

static void *stand_by(void *argument) {
  Team *team = argument;
  const int thread = ++team->joined;
  for (long seen = 0; !team->dismissed; sched_yield()) {
    if (seen == team->opened) continue;
    seen = team->opened;
    team->inside++; /* before it looks, so that the loop cannot end under it */
    Loop *loop = team->loop;
    if (loop) work(loop, thread);
    team->inside--;
  }
  team->helpers--;
  return NULL;
}

static void gather(Team *team, int threads) {
  team->dismissed = team->joined = team->opened = 0;
  for (int i = 1; i < threads; i++) {
    team->helpers++;
    if (!start_thread(stand_by, team)) team->helpers--;
  }
}

static void dismiss(Team *team) {
  team->dismissed = true;
  while (team->helpers) sched_yield();
}

/* As `parallel_for`. With no team gathered, the caller does it all. */
static void share(Team *team, Job *job, const void *context, int items) {
  Loop loop = {job, context, items, 1 + team->helpers};
  team->loop = &loop;
  team->opened++;
  work(&loop, 0);
  team->loop = NULL;
  while (team->inside) sched_yield();
}
