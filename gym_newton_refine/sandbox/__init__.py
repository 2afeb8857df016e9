"""A private copy of an environment and of its code, from which nothing reaches the outside."""
