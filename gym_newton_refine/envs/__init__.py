"""The built-in quadrotor, and the safe-control-gym adapter."""
