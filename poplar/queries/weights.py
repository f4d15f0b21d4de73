"""Sums of weights, from reports that each hold one vote.

A client with weight w out of W votes with probability w / W, and otherwise sends a blank. W times a
count is then an unbiased estimate of the sum, and a liar still has one vote.
"""

import math
import secrets
from dataclasses import replace

from poplar.errors import InputError
from poplar.queries.fields import read_number
from poplar.queries.steps import Hit
from poplar.queries.votes import Blank, Vote

MAX_WEIGHT = 10**9
# The chance that sampling moves a row by more than its `error`.
FAILURE = 1e-6

_RANDOM = secrets.SystemRandom()


def chance(weight: object, max_weight: int) -> float:
    """How likely a client is to vote. It is over 1 for a weight above the greatest."""
    number = read_number(weight, "the weight")
    if number is None or number < 0:
        flaw = "missing" if number is None else "negative"
        raise InputError(f"the weight is {flaw}: give 0 for a client that adds nothing")
    return number / max_weight


def clipped_note(clients: int, max_weight: int | None) -> str:
    return f"{clients:,} of the weights were over {max_weight:,}, and count as that"


def toss(vote: Vote, chance: float) -> Vote:
    return vote if chance >= 1 or _RANDOM.random() < chance else Blank.NOTHING


def sampling_error(votes: int) -> int:
    """How far so many votes may be from the number that was to be expected.

    By Bernstein's inequality, they miss their mean m by e with a chance of at most
    2 exp(-e^2 / (2 (m + e/3))). This solves for e, with m as high as votes + e.
    """
    exponent = math.log(2 / FAILURE)
    lead = 4 * exponent / 3
    return math.ceil(lead + math.sqrt(lead**2 + 2 * exponent * votes))


def as_sum(hit: Hit, max_weight: int, noise: int) -> Hit:
    """A row of votes in units of weight. `noise` is its error, unless it has one of its own."""
    error = noise if hit.error is None else hit.error
    error += sampling_error(max(0, hit.count + error))
    parts = hit.parts and tuple(as_sum(part, max_weight, noise) for part in hit.parts)
    return replace(hit, count=hit.count * max_weight, error=error * max_weight, parts=parts)
