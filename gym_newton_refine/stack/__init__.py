"""The wrappers between an environment and its agent: probing them, and their memory."""
