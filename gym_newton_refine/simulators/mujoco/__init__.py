"""A MuJoCo environment as its own model: its task, its private copy, and its formulas."""
