"""Builds the C core and its cffi binding. Everything else is in pyproject.toml."""

from setuptools import setup

setup(
    cffi_modules=["poplar/crypto/_build.py:builder"],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
