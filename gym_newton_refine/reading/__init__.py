"""Reading a task's values from the attributes of its environment."""
