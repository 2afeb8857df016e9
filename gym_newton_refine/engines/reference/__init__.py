"""The algorithm in NumPy, to be read beside the paper. It is the oracle for `native`."""
