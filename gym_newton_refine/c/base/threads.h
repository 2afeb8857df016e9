/* A parallel loop. Its threads last for one call, so that forking the process stays safe. */
#pragma once

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "constants.h"

typedef void Job(const void *context, int item, int thread);

typedef struct {
  Job *job;
  const void *context;
  int items, threads;
  atomic_int joined, running, taken[MAX_THREADS];
} Loop;

/* Each thread starts on its own share, which its core may still have in cache from the last call,
 * and then helps with the others'. */
static void work(Loop *loop, int thread) {
  for (int turn = 0; turn < loop->threads; turn++) {
    const int share = (thread + turn) % loop->threads;
    const long first = (long)loop->items * share / loop->threads;
    const long end = (long)loop->items * (share + 1) / loop->threads;
    for (long item; (item = first + loop->taken[share]++) < end;)
      loop->job(loop->context, (int)item, thread);
  }
}

static void *help(void *argument) {
  Loop *loop = argument;
  work(loop, ++loop->joined);
  loop->running--; /* the loop may be gone after this */
  return NULL;
}

/* Left alone, Linux may queue a new thread behind its parent for longer than a batch takes. */
static void avoid_this_core(pthread_attr_t *attributes) {
#ifdef __GLIBC__
  cpu_set_t cores;
  const int own = sched_getcpu();
  if (own < 0 || sched_getaffinity(0, sizeof cores, &cores)) return;
  CPU_CLR(own, &cores);
  if (CPU_COUNT(&cores)) pthread_attr_setaffinity_np(attributes, sizeof cores, &cores);
#endif
}

static bool start_thread(void *(*function)(void *), void *argument) {
  pthread_t thread;
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 8 << 20);
  pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
  avoid_this_core(&attributes);
  const bool started = pthread_create(&thread, &attributes, function, argument) == 0;
  pthread_attr_destroy(&attributes);
  return started;
}

static void parallel_for(Job *job, const void *context, int items, int threads) {
  Loop loop = {job, context, items, threads < items ? threads : items};
  for (int i = 1; i < loop.threads; i++) {
    loop.running++;
    if (!start_thread(help, &loop)) loop.running--; /* others do its share */
  }
  work(&loop, 0);
  while (loop.running) sched_yield(); /* the wait is for one item at most: too short to sleep */
}
