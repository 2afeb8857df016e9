"""Turn an environment's own `step` into equations. docs/development.md has the way through here."""
