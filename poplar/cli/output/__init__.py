"""Prints and draws results."""
