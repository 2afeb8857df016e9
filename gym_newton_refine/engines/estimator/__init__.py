"""The estimator in NumPy. Each module is the same as the header of its name in `native/c/`."""
