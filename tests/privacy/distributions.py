"""The exact noise distributions, and statistical tests with a stated rate of false alarms."""

import math

import numpy as np

# For each inequality below. The suite applies fewer than a hundred.
FALSE_ALARM = 1e-11


def masses(noise, scale):
    """The probability of each integer from -n to n; what lies beyond is under 1e-30."""
    reach = math.ceil(scale * (13 if noise == "gaussian" else 75))
    distance = np.abs(np.arange(-reach, reach + 1)) / float(scale)
    weights = np.exp(-(distance**2) / 2 if noise == "gaussian" else -distance)
    return weights / weights.sum()


def convolve(one, times):
    """The distribution of a sum of that many independent draws."""
    total = one
    for _ in range(times - 1):
        total = np.convolve(total, one)
    return total


def follows(samples, expected):
    """Whether the samples, and their magnitudes, pass the Dvoretzky-Kiefer-Wolfowitz test."""
    samples = np.asarray(samples)
    reach = len(expected) // 2
    support = np.arange(-reach, reach + 1)
    folded = np.bincount(np.abs(support), expected)
    allowed = math.sqrt(math.log(2 / FALSE_ALARM) / (2 * len(samples)))

    def gap(values, points, probabilities):
        seen = np.searchsorted(np.sort(values), points, side="right") / len(values)
        return np.abs(seen - np.cumsum(probabilities)).max()

    return (
        np.abs(samples).max() <= reach
        and gap(samples, support, expected) <= allowed
        and gap(np.abs(samples), support[reach:], folded) <= allowed
    )


def unrelated(first, second):
    """Whether the signs of paired draws agree no more, nor less, than Hoeffding's bound allows."""
    agreement = np.mean(np.sign(first) * np.sign(second))
    return abs(agreement) <= math.sqrt(2 * math.log(2 / FALSE_ALARM) / len(first))
