/* The data of the step. The caller owns all of it; nothing here is ever allocated. */
#pragma once

#include "../base/work.h"
#include "../network/critic.h"
#include "../network/network.h"
#include "../network/wrapper_memory.h"

/* model.h counts the states NX, controls NU, observations NY, references NR, parameters NP, rows
 * NG, and of those the first NB that are bounds and the last NE that are endings. The first TASK_NX
 * states and TASK_NP parameters are the user's, and the others are hidden: see model/hidden.py. */
#define NW (NX + NU)
#define NC (NG - NB) /* the rows that are not bounds come last */
#define AT_LEAST_1(count) ((count) ? (count) : 1)
#define X_QUADS ((NX + 3) / 4)
#define W_QUADS ((NW + 3) / 4)

#ifndef MEMBERS /* the environments that a thread can step together */
#define MEMBERS LANES
#endif

/* Unrolling a loop over a sparsity pattern removes its zeros at compile time. Large models keep
 * their loops, or they would take minutes to compile. */
#define UNROLLED (F_NONZEROS * W_QUADS <= 1200 && NW <= 24 && NG <= 64)
#if UNROLLED
#define UNROLL(i, count) ALWAYS_UNROLL(i, count)
#else
#define UNROLL(i, count) _Pragma("GCC unroll 1") for (int i = 0; i < (count); i++)
#endif

typedef struct {
  double scale, inverse_scale, softness, least, greatest, priority, first, last, concave,
      bounds_control;
} Row;
typedef struct {
  double low, high, least_change, most_change, neutral, rest, scale, curvature, proximity[NU];
} Control;

/* model/tuning.py explains the values. */
typedef struct {
  int horizon, first_long, converges, settles, concedes, foresees, max_iterations, optimized_stages;
  int linearizations, most_linearizations, enforces_limits, stated_barrier;
  int shared_step, line_search, fixed_barrier, keep_plan;
  int reference_length, periodic;
  double barrier, converged_barrier, least_barrier, cost_scale, cost_weight, violation_weight;
  const Row *rows;
  const Control *controls;
  const double *reference;
  const WrapperMemory *memory; /* or NULL, if the policy sees the task's observation */
  const Critic *critic;        /* or NULL */
  const Network *network;      /* the policy, or else: */
  void (*callback)(int index, int stage, const double *observation, double *action);
  char *warm_starts, *workspaces;
} Solver;

/* The dynamics' Jacobian is most of a block, so an export keeps it in single precision. That only
 * changes the model by a part in ten million: the program is still solved in double precision. */
#ifndef SLOPE
#define SLOPE double
#endif
typedef SLOPE slopes __attribute__((vector_size(sizeof(SLOPE) * LANES)));

/* LANES consecutive stages of the quadratic program, one in each lane. */
typedef struct {
  slopes F[AT_LEAST_1(F_STORED)];                        /* dx+ = F dw */
  lanes h[NW], H[AT_LEAST_1(H_NONZEROS)];                /* the cost is h'dw + dw'H dw / 2 */
  lanes g[AT_LEAST_1(NG)], G[AT_LEAST_1(G_STORED)];      /* the rows are g + G dw <= 0 */
  lanes least[AT_LEAST_1(NC)], greatest[AT_LEAST_1(NC)]; /* that the size of such a row may be */
  lanes dw[NW];
} Block;

/* A matrix's INDEX gives each entry's place among its nonzeros, or -1. The first of those are
 * STORED, and the others are FIXED numbers. */
#define F_AT(F, i, j, lane)                                      \
  (F_INDEX[i][j] < 0          ? 0                                \
   : F_INDEX[i][j] < F_STORED ? (double)(F)[F_INDEX[i][j]][lane] \
                              : F_FIXED[F_INDEX[i][j] - F_STORED])

INLINE lanes G_at(const Block *block, int i, int j) {
  const int at = G_INDEX[i][j];
  return at < 0 ? splat(0) : at < G_STORED ? block->G[at] : splat(G_FIXED[at - G_STORED]);
}

/* A block's cost with its rows folded in: h + G'c and H + G'dG. See duals.h. */
typedef struct {
  lanes m[NW], M[H_NONZEROS + 1];
} Condensed;

/* The cost-to-go p'dx + dx'P dx / 2. Row i of P ends with p[i], so one product serves both. */
#define SPANS (NX / SPAN + 1)
typedef struct {
  union {
    span spans[SPANS];
    quad quads[SPANS * SPAN / 4];
    double entries[NX + 1];
  } P[4 * X_QUADS];
} Value;

/* A stage's control law, left in the triangular form that elimination gives: see `control_law`.
 * Each row has its offset in place of the 1 on the diagonal. */
typedef struct {
  quad L[NU][W_QUADS];
} Feedback;

typedef double Stage[NW];

/* Where a trajectory first ends the episode, if that is an ending to seek. Otherwise stage 0. */
typedef struct {
  int stage, row;
} Arrival;

/* How good a trajectory is. */
typedef struct {
  double cost;            /* NaN if the trajectory is not finite */
  double excess_l1;       /* the summed excess, in the rows' fixed scales */
  double excess_l2;       /* the norm of the excess beyond its tolerance, in sizes */
  double weighted_excess; /* that norm, with each row weighted by its priority */
  double level;           /* the mean stage cost */
  double spread;          /* how far that is above the lowest */
  double trend;           /* the last minus the first */
  Arrival arrival;
} Merit;

/* What the Newton step is tuned by: see scales.h. */
typedef struct {
  double row[NG], softness[NG], inverse_size[NG];
  double cost, horizon_cost_range, barrier, converged_barrier;
  double fixed_share; /* of the fixed cost scale that the controls' real range makes up */
} Scales;

/* What one step hands to the next. The duals are stored row by row: see `dual_at`. */
typedef struct {
  lanes *slack, *multiplier, *costate;
  Stage *plan;
  Feedback *feedback;
} WarmStart;

/* The host may time the phases of a step. */
typedef struct Stopwatch Stopwatch;
static Stopwatch *start_stopwatch(Stopwatch *watch);
static void end_phase(Stopwatch *watch, Phase phase);

/* Everything that one environment's step touches. arena.h lays it out. */
typedef struct {
  const Solver *solver;
  const Critic *critic; /* the solver's, unless the policy is followed beyond the plan */
  int N, block_count, index;
  Stopwatch *watch;

  /* The environment's own. The step only reads `last`, and builds `next`. */
  Slot *slot;
  WarmStart last, next;

  /* The thread's own: one set for each of the LANES environments that it steps together... */
  Stage *rollout, *trial;
  double *memory;          /* the rollout's table of the wrappers' memory, */
  const double *seen;      /* and the one that it starts from */
  Value *first, *terminal; /* the cost-to-go from stage 0, and the `boundary` that is reported */

  /* ...and one that they take turns with. */
  Block *blocks;
  Stage *guess, *gaps; /* a trajectory that does not obey the model, and by how much each stage */
  Value *boundary;     /* the cost-to-go from the end of the optimized stages */
  Value *values;       /* from every stage, for the exact Hessian */
  Units *units;
  char *incumbent; /* a copy of `next`, while another start is tried */

  double start[NX], parameters[NP];       /* what the plan starts from: see start.h */
  double long_parameters[STRETCHED * NP]; /* those of a stage that spans several steps */
  int delay_steps;                        /* the steps until its first control takes effect */

  bool proposed;       /* whether the agent's action is usable */
  bool has_gaps;       /* whether the plan is the `guess` */
  bool guessed;        /* whether it holds a guess to settle for */
  double anchor[NU];   /* the proposal as a control: what the proximity term pulls towards */
  double baseline[NU]; /* the anchor, had the policy seen the state that the plan starts from */
  Status status;
  int discounted;    /* the last stages, whose costs a search all but leaves out */
  int round, probes; /* how many linearizations, and probes, it has taken */
  bool from_rollout; /* whether the first linearization was along the policy's rollout */
  Merit first_merit, earlier_merit, merit; /* of the rollout, before this round, and of the plan */
  Scales scales;
  double regularization, length;
} Step;

/* Where row i has its slack, multiplier or costate for a block's stages. */
INLINE int dual_at(const Step *s, int i, int block) { return i * s->block_count + block; }

INLINE bool has_plan(Status status) {
  return status == STATUS_REFINED || status == STATUS_NO_IMPROVEMENT ||
         status == STATUS_LIMIT_BROKEN;
}

/* The reference so many steps after a slot's present one. */
INLINE const double *reference_row(const Solver *solver, const Slot *slot, int64_t ahead) {
  const int64_t step = (int64_t)(slot->clock - slot->reference_start) + ahead;
  const int64_t length = solver->reference_length;
  const double *table = solver->reference + NR * length * (int64_t)slot->reference_table;
  if (step < length) return table + NR * (step < 0 ? 0 : step);
  return table + NR * (solver->periodic ? step % length : length - 1);
}

/* Replace x by the state that an observation shows, apart from the entries that this leaves open.
 */
INLINE void read_state(const Solver *solver, const Slot *slot, const double *observation,
                       double *x) {
  double given[TASK_NX];
  memcpy(given, x, sizeof given);
  model_state(observation, given, reference_row(solver, slot, 0), slot->parameters, x);
}

/* Whether stage k spans several steps: see model/tail.py. */
INLINE bool is_long(const Step *s, int k) {
  return STRETCHED && k >= s->solver->first_long && s->slot->span > 1;
}

/* The steps from stage 0 to stage k. */
INLINE int64_t steps_to(const Step *s, int k) {
  const int first = s->solver->first_long;
  return is_long(s, k) ? first + (k - first) * (int64_t)s->slot->span : k;
}

INLINE const double *reference_at(const Step *s, int k) {
  return reference_row(s->solver, s->slot, s->delay_steps + steps_to(s, k));
}

INLINE const double *parameters_at(const Step *s, int k) {
  return is_long(s, k) ? s->long_parameters : s->parameters;
}

/* The last plan's stage that this one's stage k follows. Long stages stay where they are, and
 * so do all of a plan that was prepared before the first step. */
INLINE int shifted_stage(const Step *s, int k) {
  return s->slot->clock && k + 1 < s->N && !is_long(s, k + 1) ? k + 1 : k;
}

INLINE void clip_control(const Solver *solver, double *u) {
  UNROLL(i, NU) u[i] = clip(u[i], solver->controls[i].low, solver->controls[i].high);
}

/* The stage numbers of a block. */
INLINE lanes stages_of(int block) {
  lanes stages = {0};
  EACH_LANE(l) stages[l] = l;
  return stages + (double)(block * LANES);
}

/* How many steps each of them spans. */
INLINE lanes spans_of(const Step *s, int block) {
  if (!STRETCHED) return splat(1);
  return where(stages_of(block) >= (double)s->solver->first_long, splat(s->slot->span), splat(1));
}

/* The weight of each one's cost. */
INLINE lanes weights_of(const Step *s, int block) {
  if (!RESTARTS || !s->discounted) return splat(1);
  return where(stages_of(block) >= (double)(s->N - s->discounted), splat(DISCOUNT), splat(1));
}

INLINE mask applies(const Row *row, lanes stages) {
  return (stages >= row->first) & (stages <= row->last);
}
