"""Brings the database of an earlier release up to today's format, in one transaction."""

from dataclasses import dataclass

import msgspec

from poplar._validation import convert, decode
from poplar.crypto.shares import LEAF
from poplar.protocol.messages import HEADER_SIZE, VIEW_SIZE
from poplar.queries.query import Query
from poplar.store.batches import BatchRecord, State
from poplar.store.database import Database


@dataclass(frozen=True)
class _Rejections:
    rejected: int


def migrate(database: Database, query: Query) -> None:
    if database.version == 1:
        batches = (_batch_of_format_1(database, query, old) for old in database.under("batch/"))
        database.write({f"batch/{b.id}": msgspec.json.encode(b) for b in batches}, upgrade=True)


def _batch_of_format_1(database: Database, query: Query, record: bytes) -> BatchRecord:
    """Format 1 knew protocol 1 alone, held no batch for its drops, and kept no account."""
    malformed = database.malformed("batch")
    fields = decode(record, dict[str, object], malformed)
    old = convert(fields, BatchRecord, malformed)
    result = database.get(f"result/{old.id}") if old.state == State.DONE else None
    share = query.width(old.reports) * max(LEAF.size, query.scheme.payload_size)
    fields |= {
        "abort_unsent": fields.get("owed", False),
        "protocol": 1,
        "drops_accepted": old.closed,
        "rejected": decode(result, _Rejections, malformed).rejected if result else 0,
        "message_limit": HEADER_SIZE + VIEW_SIZE + share,
    }
    return convert(fields, BatchRecord, malformed)
