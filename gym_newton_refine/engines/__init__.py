"""One small interface, `engine.Engine`, and three ways to take the step."""
