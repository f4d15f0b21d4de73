"""The one-machine run, and the planner."""
