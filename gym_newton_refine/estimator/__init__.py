"""What is learned in flight. Each module is the same as the header of its name in c/estimator/.
Only sensors.h has no twin here, so a task with `sensors` needs the native engine.

*Evidence* is twice a log-likelihood ratio: the number of steps times the logarithm of the factor by
which an explanation cuts a state's squared error, summed over the states. Unless its comment says
otherwise, a constant was chosen by trial on the quadrotor, Pendulum and the sixteen plants.
"""
