"""From the arguments that a user gives to the problem that they state."""
