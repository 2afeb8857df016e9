"""The whole step in one call to C, compiled on first use. The C is in `c/`; start at step.c."""
