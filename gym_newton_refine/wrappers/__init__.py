"""`NewtonRefine`, and its batched twins for SB3's `VecEnv` and for `gymnasium.vector`."""
