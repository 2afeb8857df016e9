"""The step on acados: `SQP_RTI` with HPIPM, started from the compiled rollout."""
