"""The whole step in one call to C, compiled on first use. Start reading at c/solver/step.h."""
