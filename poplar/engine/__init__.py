"""A batch of reports on the level kernel: its blocks, and the passes over them."""
