"""The `poplar` command."""
