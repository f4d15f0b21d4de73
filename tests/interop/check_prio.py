"""Poplar against libprio-rs. This needs Rust, so pytest runs it only when it is named:

pytest tests/interop/check_prio.py
"""

import os
import random
import time
from collections import Counter

import pytest

from poplar import AggParam, Aggregator, Client, Poplar1
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.task import dap, hpke
from tests.client.scripted import Pair
from tests.interop.prio import Peer, PeerError
from tests.known.answers import ANSWERS
from tests.model.tree import pack
from tests.server.harness import Deployment

CTX = b"interop"
unhex = bytes.fromhex


@pytest.fixture(scope="module")
def prio():
    with Peer() as peer:
        yield peer


def packed(number, bits):
    return (number << -bits % 8).to_bytes((bits + 7) // 8)


def their_shard(prio, bits, measurement, nonce, rand):
    shares = prio.shard(bits=bits, ctx=CTX, measurement=measurement, nonce=nonce, rand=rand)
    return unhex(shares[0]), [unhex(share) for share in shares[1:]]


def described(task):
    """A task as a DAP client is told it. Only `task_info` is opaque."""
    return {
        "id": task.id,
        "info": task.configuration[1 : 1 + task.configuration[0]],
        "leader": task.leader,
        "helper": task.helper,
        "time_precision": task.time_precision,
        "min_batch_size": task.min_batch,
        "bits": task.scheme.bits,
    }


@pytest.mark.parametrize("agg_id", [0, 1])
@pytest.mark.parametrize("case", ANSWERS.values(), ids=ANSWERS)
def test_prio_gives_the_known_answers(prio, case, agg_id):
    reports, scheme = case["reports"], {"bits": case["bits"], "ctx": case["ctx"]}
    shares = []
    for report in reports:
        nonce, public, inputs = report["nonce"], report["public_share"], report["input_shares"]
        if report["measurement"] is not None:
            measurement = pack(report["measurement"])
            made = prio.shard(**scheme, measurement=measurement, nonce=nonce, rand=report["rand"])
            assert list(map(unhex, made)) == [public, *inputs]
        shares.append({"nonce": nonce, "public_share": public, "input_share": inputs[agg_id]})

    def verify(places):
        """prio's aggregate share of these reports, and the nonces of those that it rejects."""
        first, second = (
            [b"".join(reports[i]["verifier_shares"][turn][side] for i in places) for side in (0, 1)]
            for turn in (0, 1)
        )
        chosen = [shares[i] for i in places]
        prio.start(**scheme, agg_id=agg_id, verify_key=case["verify_key"], shares=chosen)
        assert unhex(prio.sketch(param=case["agg_param"])) == first[agg_id]
        assert unhex(prio.check(peer=first[1 - agg_id])) == second[agg_id]
        share, rejected = prio.finish(peer=second[1 - agg_id])
        return unhex(share), list(map(unhex, rejected))

    for place, report in enumerate(reports):
        if report["out_shares"]:
            assert verify([place]) == (report["out_shares"][agg_id], [])
    rejected = [report["nonce"] for report in reports if not report["out_shares"]]
    assert verify(range(len(reports))) == (case["agg_shares"][agg_id], rejected)
    assert prio.unshard(peer=case["agg_shares"][1 - agg_id]) == case["agg_result"]


@pytest.mark.parametrize("bits", [1, 2, 7, 8, 9, 64, 255, 256, 1000])
def test_both_make_the_same_report_from_the_same_randomness(prio, backend, bits):
    draw = random.Random(bits)
    for _ in range(5):
        arguments = packed(draw.getrandbits(bits), bits), draw.randbytes(16), draw.randbytes(128)
        public, inputs = Poplar1(bits).shard(CTX, *arguments)
        assert (public, list(inputs)) == their_shard(prio, bits, *arguments)


@pytest.mark.parametrize("their_id", [0, 1], ids=["prio leads", "prio helps"])
@pytest.mark.parametrize(("bits", "stride"), [(1, 1), (13, 1), (64, 3), (256, 1)])
def test_prio_plays_one_aggregator_against_ours(prio, backend, their_id, bits, stride):
    draw, vdaf, key = random.Random(bits), Poplar1(bits), os.urandom(32)
    strings = [draw.getrandbits(bits) for _ in range(4)]
    votes = [strings[0]] * 8 + [strings[1]] * 6 + strings[2:] + [strings[0]] * 2
    reports = []
    for number, vote in enumerate(votes):
        arguments = packed(vote, bits), draw.randbytes(16), draw.randbytes(128)
        made = their_shard(prio, bits, *arguments) if number % 2 else vdaf.shard(CTX, *arguments)
        reports.append((arguments[1], made[0], list(made[1])))
    # The last two cheat: one with a wrong key, one with a wrong correlation at the last level.
    for (_, _, inputs), place in ((reports[-2], 0), (reports[-1], -32)):
        share = bytearray(inputs[0])
        share[place] ^= 1
        inputs[0] = bytes(share)

    # Our own aggregator in prio's role, whose every message must equal prio's.
    twin, ours = (Aggregator(vdaf, agg_id, key, CTX) for agg_id in (their_id, 1 - their_id))
    shares = []
    for nonce, public, inputs in reports:
        twin.add(nonce, public, inputs[their_id])
        ours.add(nonce, public, inputs[1 - their_id])
        shares.append({"nonce": nonce, "public_share": public, "input_share": inputs[their_id]})
    prio.start(bits=bits, agg_id=their_id, verify_key=key, ctx=CTX, shares=shares)

    heavy, length = {0: len(votes)}, 0
    while length < bits:
        step = min(stride, bits - length)
        length += step
        prefixes = [parent << step | tail for parent in heavy for tail in range(1 << step)]
        param = AggParam(length - 1, [packed(prefix, length) for prefix in prefixes])

        first, their_first = ours.sketch(param), unhex(prio.sketch(param=param.encode()))
        assert their_first == twin.sketch(param)
        second, their_second = ours.check(their_first), unhex(prio.check(peer=first))
        assert their_second == twin.check(first)
        share, (their_share, rejected) = ours.finish(their_second), prio.finish(peer=second)
        assert unhex(their_share) == twin.finish(second)
        assert set(map(unhex, rejected)) == set(ours.rejected)

        counts = prio.unshard(peer=share)
        assert counts == list(vdaf.unshard(param, [share, unhex(their_share)], len(votes)))
        heavy = {prefix: n for prefix, n in zip(prefixes, counts, strict=True) if n >= 5}

    assert set(ours.rejected) == {nonce for nonce, _, _ in reports[-2:]}
    assert heavy == {vote: n for vote, n in Counter(votes[:-2]).items() if n >= 5}


@pytest.mark.parametrize("agg_id", [0, 1])
def test_rust_opens_what_our_client_uploads(prio, tmp_path, agg_id):
    with Pair(tmp_path, max_bytes=31) as pair:
        Client(pair.path).submit("example.org")
    body, key, task = pair.uploads[0].body, pair.keys[agg_id], described(pair.task)
    (report,) = dap.decode_reports(body)
    assert prio.open(task=task, agg_id=agg_id, secret=key.secret, report=body) == {
        "nonce": report.metadata.id.hex(),
        "public_share": report.public_share.hex(),
        "input_share": hpke.open_share(
            pair.task, key, agg_id, report.share(agg_id), time.time()
        ).hex(),
    }
    with pytest.raises(PeerError):
        prio.open(task=task | {"min_batch_size": 1}, agg_id=agg_id, secret=key.secret, report=body)


def test_our_servers_count_what_rust_uploads(prio, tmp_path):
    with Deployment(tmp_path, make_query(threshold=Threshold.parse(3)), min_batch=5) as deployment:
        deployment.start()
        lists = [server.request("GET", "/hpke_config").body for server in deployment.servers]
        task, hour = described(deployment.task), int(time.time()) // 3600
        body = b""
        for text in [b"example.org"] * 4 + [b"rust"] * 2 + [b"rare"]:
            padded = (text + b"\x01").ljust(32, b"\0")
            body += unhex(prio.seal(task=task, config_lists=lists, measurement=padded, time=hour))
        answer = deployment.upload(body)
        assert (answer.status, answer.body) == (200, b"")
        deployment.submit(["rust"])
        result = deployment.collect()
    assert (result.counts, result.rejected) == ({"example.org": 4, "rust": 3}, 0)
