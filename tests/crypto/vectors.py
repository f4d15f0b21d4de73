"""Reading the draft's test vectors, and the edge cases in the same schema."""

import json

from tests.conftest import VECTORS
from tests.model.vdaf import Report

POPLAR1_FILES = [name for name in VECTORS if name.startswith(("cfrg/Poplar1_", "edge/"))]


def load(shared, name):
    """A vector file, with its hex strings as bytes."""
    return _unhex(json.loads((shared / "vectors" / name).read_text()))


def _unhex(value):
    if isinstance(value, dict):
        text = {"operations", "beta_inner", "beta_leaf"}
        return {key: item if key in text else _unhex(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_unhex(item) for item in value]
    return bytes.fromhex(value) if isinstance(value, str) else value


def report_of(entry):
    return Report(entry["nonce"], entry["public_share"], tuple(entry["input_shares"]))
