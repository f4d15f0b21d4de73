"""Extractability (paper, appendix D): a recording oracle, the extractor E and the game.

This is a tool for research. It is written in Python, and is not constant time.
"""

from poplar.crypto.extractor.adversaries import equal_seeds, mirrors
from poplar.crypto.extractor.construction import Construction, Correction, Keys, Node
from poplar.crypto.extractor.game import Claim, Verdict, extract, play
from poplar.crypto.extractor.oracle import Oracle, Query

__all__ = [
    "Claim",
    "Construction",
    "Correction",
    "Keys",
    "Node",
    "Oracle",
    "Query",
    "Verdict",
    "equal_seeds",
    "extract",
    "mirrors",
    "play",
]
