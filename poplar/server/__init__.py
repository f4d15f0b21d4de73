"""The leader's server and the helper's."""
