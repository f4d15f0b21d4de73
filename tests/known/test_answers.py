"""Known answers that every clone has. generate.py describes the file."""

import pytest

from poplar import AggParam, Aggregator, Poplar1, VerificationError
from tests.known.answers import ANSWERS
from tests.known.generate import PATH, generate
from tests.model.tree import pack

each_case = pytest.mark.parametrize("case", ANSWERS.values(), ids=ANSWERS)


def test_the_file_is_what_the_generator_writes():
    assert PATH.read_text("utf-8") == generate()


@each_case
def test_sharding_gives_the_known_reports(backend, case):
    for report in case["reports"]:
        if report["measurement"] is not None:
            arguments = pack(report["measurement"]), report["nonce"], report["rand"]
            public, inputs = Poplar1(case["bits"]).shard(case["ctx"], *arguments)
            assert (public, list(inputs)) == (report["public_share"], report["input_shares"])


@each_case
def test_one_report_at_a_time_gives_the_known_messages(backend, case):
    vdaf, ctx, param = Poplar1(case["bits"]), case["ctx"], AggParam.decode(case["agg_param"])
    for report in case["reports"]:
        public = param, report["nonce"], report["public_share"]
        outputs = [
            vdaf.verify_init(case["verify_key"], ctx, agg_id, *public, share)
            for agg_id, share in enumerate(report["input_shares"])
        ]
        first, second = report["verifier_shares"]
        assert [share for _, share in outputs] == first
        message = vdaf.verifier_shares_to_message(ctx, param, first)
        outputs = [vdaf.verify_next(ctx, state, message) for state, _ in outputs]
        assert [share for _, share in outputs] == second
        if report["out_shares"]:
            message = vdaf.verifier_shares_to_message(ctx, param, second)
            shares = [vdaf.verify_next(ctx, state, message) for state, _ in outputs]
            assert shares == report["out_shares"]
        else:
            with pytest.raises(VerificationError):
                vdaf.verifier_shares_to_message(ctx, param, second)


@each_case
def test_a_whole_batch_gives_the_known_messages_and_counts(backend, case):
    vdaf, param, reports = (
        Poplar1(case["bits"]),
        AggParam.decode(case["agg_param"]),
        case["reports"],
    )

    def joined(turn, agg_id):
        return b"".join(report["verifier_shares"][turn][agg_id] for report in reports)

    for agg_id in (0, 1):
        with Aggregator(vdaf, agg_id, case["verify_key"], case["ctx"]) as aggregator:
            for each in reports:
                aggregator.add(each["nonce"], each["public_share"], each["input_shares"][agg_id])
            assert aggregator.sketch(param) == joined(0, agg_id)
            assert aggregator.check(joined(0, 1 - agg_id)) == joined(1, agg_id)
            assert aggregator.finish(joined(1, 1 - agg_id)) == case["agg_shares"][agg_id]
            rejected = [each["nonce"] for each in reports if not each["out_shares"]]
            assert list(aggregator.rejected) == rejected
    assert vdaf.unshard(param, case["agg_shares"], len(reports)) == case["agg_result"]
