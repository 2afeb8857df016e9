"""The plants that the tests and the benchmarks share."""
