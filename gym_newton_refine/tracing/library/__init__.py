"""Symbolic versions of library functions. Those that work on arrays of objects need none."""
