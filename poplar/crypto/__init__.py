"""Thin wrappers over the C core. Only this package touches cffi."""
