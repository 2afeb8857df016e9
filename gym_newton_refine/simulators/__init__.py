"""The step on a simulator, whose objective is its own reward."""
