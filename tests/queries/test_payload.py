import os
import random
from collections import Counter

import numpy as np
import pytest

import poplar
from poplar.crypto.scheme import random_rows
from poplar.local import run as local
from poplar.queries import payload
from poplar.queries.steps import Open
from tests.model import cheats
from tests.model.vdaf import Vdaf
from tests.queries.runs import CTX, collect, heavy, over, search_plainly, shard

SIZE = 128 * 1024
FIRST, SECOND = (random.Random(seed).randbytes(SIZE // 2).hex() for seed in (1, 2))
LARGE = over(100, max_bytes=SIZE, long_strings="payload")
SMALL = over(10, max_bytes=40, long_strings="payload", stride=4)


def crowd(first):
    """`first` voters of FIRST among others who make 1,000 clients with 300 such voters."""
    return [FIRST] * first + [SECOND] * 100 + [f"{n % 50:02}{FIRST[2:]}" for n in range(600)]


def test_heavy_strings_of_128_kib_come_back_whole():
    result = poplar.heavy_hitters(crowd(300), threshold=100)
    assert result.counts == {FIRST: 300, SECOND: 100}
    assert (result.reports, result.long_strings) == (1000, "payload")


def test_a_report_is_the_string_and_at_most_26_kb():
    report = shard(LARGE, *LARGE.measure([FIRST]))
    assert SIZE < sum(part.nbytes for part in report) <= SIZE + 26_000


def test_a_third_of_the_voters_sending_garbage_spoil_nothing():
    indices, payloads = LARGE.measure(crowd(300))
    payloads[:100] = random_rows(100, SIZE + 1)
    result = collect(LARGE, shard(LARGE, indices, payloads))
    assert (result.counts, result.rejected) == ({FIRST: 300, SECOND: 100}, 0)


def test_a_third_of_the_voters_spoiling_with_a_count_of_zero_spoil_nothing():
    vdaf, garbage = Vdaf.of(LARGE.scheme), os.urandom(SIZE + 1)
    indices = [bytes(index) for index in LARGE.measure([FIRST] * 4)[0]]
    quiet = [cheats.weighted(vdaf, CTX, index, 0, garbage) for index in indices[:2]]
    # With equal seeds, an unbound leaf would count zero and add this payload to every leaf.
    everywhere = [
        vdaf.shard(
            CTX,
            index,
            rand=2 * os.urandom(16) + os.urandom(96),
            payload=garbage,
            value=lambda level, k: [0, 0],
            words=[(bytes(16), [1, 1])] * payload.BITS,
        )
        for index in indices[2:]
    ]
    honest = shard(LARGE, *LARGE.measure(crowd(200)))
    # Forging is slow, so each goes in many times: an odd number, or its payload would cancel out.
    result = collect(LARGE, honest, cheats.rows((quiet + everywhere) * 25))
    assert (result.counts, result.rejected) == ({FIRST: 200, SECOND: 100}, 50)


def test_strings_of_4_mib_come_back_whole():
    string = "x" * (4 << 20)
    assert poplar.heavy_hitters([string, "y", string], threshold=2).counts == {string: 2}
    with pytest.raises(poplar.InputError, match=r"string 1: .* limit is 4,194,304"):
        poplar.heavy_hitters([string + "x"], threshold=1)


@pytest.mark.parametrize("stride", [1, 7])
@pytest.mark.parametrize("threshold", [1, 3, 50])
def test_the_scheme_equals_a_plain_count(threshold, stride):
    strings = ["", "a", "a\0", "a", "\u00e9" * 40] * 2 + ["b"] * 30 + ["c"]
    result = poplar.heavy_hitters(strings, threshold, long_strings="payload", stride=stride)
    assert result.counts == heavy(strings, threshold)


def test_a_hash_with_no_good_payload_is_reported_with_its_count():
    indices, payloads = SMALL.measure(["spoilt"] * 12 + ["fine"] * 11)
    payloads[:12] = SMALL.measure(["a lie"])[1]
    spoilt, fine = collect(SMALL, shard(SMALL, indices, payloads)).hits
    assert (spoilt.value, spoilt.count) == (f"<hash {bytes(indices[0, :32]).hex()}>", 12)
    assert "no opened payload" in spoilt.problem
    assert (fine.value, fine.count, fine.problem) == ("fine", 11, None)


def opened(steps):
    return [leaf for step in steps if isinstance(step, Open) for leaf in step.leaves]


def test_the_same_key_and_counts_give_the_same_openings_and_another_key_does_not():
    indices, payloads = SMALL.measure(["a"] * 100)
    first, again, other = (
        opened(search_plainly(SMALL, indices, payloads ^ 1, key=bytes([key]) * 32)[1])
        for key in (1, 1, 2)
    )
    assert first == again and set(first) != set(other)
    assert len(set(first)) == payload.FOLLOWED


def test_one_payload_of_each_hash_is_opened_when_all_are_honest(monkeypatch):
    monkeypatch.setattr(payload, "OPEN_BYTES", 2 * 41)
    _, steps = search_plainly(SMALL, *SMALL.measure(["a", "b", "c"] * 20 + ["light"] * 9))
    assert [len(step.leaves) for step in steps if isinstance(step, Open)] == [2, 1]


def test_garbage_senders_gain_nothing_by_their_choice_of_tags():
    """Each takes a branch of its own, where a coin toss at every fork would lead nearly always."""
    query = over(10, max_bytes=4, long_strings="payload", stride=5)
    indices, payloads = query.measure(["a"] * 60)
    indices[:, 32] = np.r_[96:256:8, [0] * 40]
    payloads[:20] ^= 1
    garbage = {bytes(index) for index in indices[:20]}
    firsts = Counter(
        opened(search_plainly(query, indices, payloads, key=key.to_bytes(32))[1])[0] in garbage
        for key in range(60)
    )
    assert 5 <= firsts[True] <= 38  # 20 expected, with a deviation of 3.7


@pytest.mark.parametrize(("length", "scheme"), [(31, None), (100, None), (1000, "payload")])
def test_one_machine_takes_the_scheme_where_it_is_cheaper_and_says_so(length, scheme):
    job = local.prepare([letter * length for letter in "abcdefghij"] * 100, threshold=50)
    assert job.query.long_strings == scheme
    assert ["payload scheme" in note for note in job.notes] == [True] * bool(scheme)
