"""A task's results over time: what changed, and the forms that show it."""
