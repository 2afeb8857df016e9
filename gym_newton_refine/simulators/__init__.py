"""The step on a simulator, whose objective is its own reward.

simulator.py has the interface, which a copy of a Python environment fills. mujoco/ and box2d.py add
what those engines hold.
"""
