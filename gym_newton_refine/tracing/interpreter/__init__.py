"""Python itself, on values that may be nodes."""
