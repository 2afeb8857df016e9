"""A policy as plain data, and readers for Stable-Baselines3 and safe-control-gym."""
