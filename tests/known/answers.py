"""The cases of answers.json by name, with their hex strings as bytes."""

from tests.crypto.vectors import load
from tests.known.generate import PATH

ANSWERS = load(PATH.parent, PATH)  # An absolute name needs no folder.
