/* A policy, and one Newton step of model predictive control from its rollout.
 *
 * Call exported_refine once in each control period, and apply its action. To answer sooner, call
 * exported_prepare while you wait for the next observation, and then exported_feedback.
 *
 * All the memory is static, so there is one controller, for one thread at a time. Nothing here
 * allocates, waits or reads a clock. Observations are raw: the policy's normalization is built
 * in. */
#ifndef EXPORTED_REFINE_H
#define EXPORTED_REFINE_H

#include <stdbool.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The lengths of the arrays below. */
#define EXPORTED_OBSERVATIONS @OBSERVATIONS@
#define EXPORTED_ACTIONS @ACTIONS@
#define EXPORTED_STATES @STATES@
#define EXPORTED_PARAMETERS @PARAMETERS@
#define EXPORTED_REFERENCES @REFERENCES@
#define EXPORTED_INPUTS @INPUTS@
@INDEX_NAMES@
/* The seconds from one step to the next that the model assumes, or 0 if it does not state them. */
#define EXPORTED_PERIOD @PERIOD@

/* How a step ended. Whatever the status, the action is finite and within its bounds. */
typedef enum {
  EXPORTED_REFINED,          /* The action is the refined one. */
  EXPORTED_NO_IMPROVEMENT,   /* Nothing beat the policy's action. The others are failures: */
  EXPORTED_BAD_ACTION,       /* The proposal was not finite, so the policy's action was refined. */
  EXPORTED_BAD_OBSERVATION,  /* It was not finite. The action is the proposal, or as planned. */
  EXPORTED_ROLLOUT_DIVERGED, /* The model's prediction overflowed. The action is not refined. */
  EXPORTED_SOLVER_FAILED,    /* The Newton system had no solution. The action is not refined. */
  EXPORTED_LIMIT_BROKEN,     /* No plan keeps every limit. The action breaks them least. */
  EXPORTED_MODEL_MISMATCH    /* The plant does not move as modelled. The action is not refined. */
} exported_status;

typedef struct {
  exported_status status;
  int iterations;        /* of the Riccati recursion, which most of a step's time follows */
  double step_size;      /* the share of the Newton step that was taken */
  double predicted_gain; /* the cost that the model expects the refinement to save */
  double model_error;    /* of the last prediction; 1 is as large as the state's own change */
} exported_report;

/* How the plant differs from its model, as found since the last reset or as declared. */
typedef struct {
  int delay;                           /* the steps before an action takes effect */
  double lag;                          /* the actuators' time constant, in steps */
  double gains[EXPORTED_ACTIONS];      /* each control's effect, as a share of the modelled one */
  double disturbance[EXPORTED_STATES]; /* what is added to each state in a step */
  bool mismatch;                       /* whether the trust has stayed so low that the agent acts */
  double trust;                        /* the share of the correction that is applied */
} exported_estimate;

/* Start an episode: rewind the reference, and forget the plan and the estimate. The parameters and
 * the reference's values stay. The first episode needs no reset. */
void exported_reset(void);

/* Before an episode's first step, plan from an observation of its start, with no work limit. The
 * first step then goes on from that plan. Returns false if there is none, or it is too late. */
bool exported_prepare_first(const double *observation);

/* Take one step. With a NULL `proposal`, this refines the policy's own action. */
exported_status exported_refine(const double *observation, const double *proposal, double *action);

/* Do the next step's work now, from the state that the last action should lead to. Any call that
 * changes something, other than exported_feedback, drops that work. */
void exported_prepare(void);

/* Finish a prepared step. This takes a whole step instead if none is prepared, or if the
 * observation is far from the predicted one. So a deadline must allow for a whole step. */
exported_status exported_feedback(const double *observation, double *action);

/* Say that the plant got another action than the last step's, so that the estimator does not blame
 * the model. Returns false, and changes nothing, if that is not finite. */
bool exported_set_applied(const double *action);

/* Give the values that the model needs and the observation lacks, if EXPORTED_INPUTS is not 0. Call
 * this before each step: one without them has the status EXPORTED_BAD_OBSERVATION. Returns false,
 * and changes nothing, if one is not finite. It keeps a prepared step. */
bool exported_set_inputs(const double *inputs);

/* Copy new values for the task's parameters. Returns false, and changes nothing, if one is NaN, or
 * is infinite where it is not a limit. */
bool exported_set_parameters(const double *parameters);

/* Follow `count` rows of EXPORTED_REFERENCES values. Row t belongs to step t since the last reset.
 * After the last row, a periodic task starts again, and any other stays there. The rows are not
 * copied, so they must outlive their use. Refuses values as exported_set_parameters does. */
bool exported_set_reference(const double *rows, int count);

/* The same, but row 0 belongs to the coming step, until the next reset. */
bool exported_set_reference_from_now(const double *rows, int count);

/* What became of the last step. */
exported_report exported_get_report(void);

exported_estimate exported_get_estimate(void);

/* Such as "limit_broken". */
const char *exported_status_name(exported_status status);

#ifdef __cplusplus
}
#endif

#endif
