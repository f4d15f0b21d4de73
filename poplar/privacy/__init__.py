"""Differential privacy: how much noise a guarantee needs, and the noise itself."""
