"""The tasks of known environments, and the tools that fit a task to an environment."""
