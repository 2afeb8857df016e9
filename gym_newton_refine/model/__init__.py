"""The description of a task, and the dynamics, objective, rows and records made from it."""
