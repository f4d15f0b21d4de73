"""Runs each target on its seeds and its kept inputs. This needs no fuzzer."""

import tracemalloc

import numpy as np
import pytest

from tests.fuzz import support

# The kernel's own buffers take 44 MB. More than this means that a length or a count was trusted.
MAX_MEMORY = 64 << 20


def run(name, inputs):
    check = support.target(name).check
    tracemalloc.start()
    try:
        for data in inputs:
            tracemalloc.reset_peak()
            try:
                check(data)
                assert tracemalloc.get_traced_memory()[1] < MAX_MEMORY
            except Exception as error:
                error.add_note(f"the input: {data!r}")
                raise
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", support.TARGETS)
def test_the_seeds_and_the_corpus_pass_in_little_memory(name):
    assert support.corpus(name)
    run(name, [*support.target(name).seeds(), *support.corpus(name)])


@pytest.mark.parametrize(
    "path",
    [path for name in support.TARGETS for path in support.faults(name)],
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_a_mended_fault_stays_mended(path):
    run(path.parent.name, [path.read_bytes()])


def pin_anything(pins, key, value, _):
    pins._journal[key] = value


PLANTED = [
    ("answers", "poplar.cli.output.table.literal", str),
    ("dap", "poplar.task.opening._well_formed", lambda task, opened: opened),
    ("reader", "poplar.cli.input.tables._NO_DELIMITER", "b"),
    ("roles", "poplar.protocol.pins.Pins.pin", pin_anything),
    ("shares", "poplar.crypto.shares.Codec.failures", lambda *_: np.zeros(1, bool)),
    ("store", "poplar.store.records.Records.contents", lambda _, rows, __: 0 * rows[:, 8:-4]),
    ("task", "poplar.task.task.hmac.compare_digest", lambda *_: True),
]


@pytest.mark.parametrize(("name", "place", "stand_in"), PLANTED, ids=[row[0] for row in PLANTED])
def test_each_target_notices_a_planted_fault(name, place, stand_in, monkeypatch):
    target = support.target(name)
    inputs = [*target.seeds(), *support.corpus(name)]
    monkeypatch.setattr(place, stand_in)
    with pytest.raises(AssertionError):
        for data in inputs:
            target.check(data)
