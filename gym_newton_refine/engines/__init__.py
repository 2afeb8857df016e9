"""One small interface, `engine.Engine`, and three ways to take the step.

Unless its comment says otherwise, a constant of the step was chosen by trial, on the quadrotor and
on the development plants in plants/. `native/definitions.py` gives the constants to the C.
"""
