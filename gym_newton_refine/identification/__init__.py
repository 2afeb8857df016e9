"""Hold a task against logs of a machine, and fit it to them."""
