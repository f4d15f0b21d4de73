"""A task, and what each party holds of it.

The task ID is a hash of DAP's TaskConfiguration, so anyone can tell that a file was changed. Its
`task_info` holds what DAP has no field for:

    task_info  = "poplar-1" || commitment || SHA-256(parameters)
    commitment = HMAC-SHA256(verify key, "poplar-1 commitment" || candidates)
    task ID    = SHA-256("poplar-1 task" || TaskConfiguration)

`parameters` is one line `name=value` for `max_rejected`, for those of `every`, `grace` and `keep`
that are set, for `per_client` unless it is 1, and for each entry of the public `[query]` table,
sorted by name; a float is the 16 hex digits of its IEEE 754 bits, and a list has tabs between its
items. `candidates` is each one in UTF-8 after its length in four bytes. The commitment fixes the
verify key before any report is made.
Clients lack that key, so they cannot test guesses at the candidates against it.
"""

import hashlib
import hmac
import struct
from dataclasses import asdict, dataclass, field, replace
from fractions import Fraction
from functools import cached_property

from poplar.crypto.scheme import Scheme
from poplar.errors import InputError
from poplar.privacy.calibration import check_per_client
from poplar.queries.query import Query
from poplar.task import dap, links
from poplar.task.windows import Windows

MIN_BATCH = 100
MAX_REJECTED = Fraction(1, 10)
TIME_PRECISION = 3600  # coarse, so that a report's time says little about its client

_LABEL = b"poplar-1"


@dataclass(frozen=True)
class Task:
    """What all parties agree on. Only in an aggregator's copy does `query` have the candidates.

    The CAs (PEM) and `allow_http` are not bound into the ID, so that certificates can be replaced.
    `ca` is for a server that has no CA of its own. `keep` is for how many seconds a result stays.
    A person sends at most `per_client` reports in a window, or else in a batch, and the noise of
    `query` is always for that many.
    """

    leader: str
    helper: str
    query: Query = field(repr=False)
    commitment: bytes = field(repr=False)
    min_batch: int = MIN_BATCH
    max_rejected: Fraction = MAX_REJECTED
    time_precision: int = TIME_PRECISION
    ca: str | None = field(default=None, repr=False)
    allow_http: bool = False
    leader_ca: str | None = field(default=None, repr=False)
    helper_ca: str | None = field(default=None, repr=False)
    windows: Windows | None = None
    keep: int | None = None
    per_client: int = 1

    def __post_init__(self) -> None:
        links.check_url(self.leader, "leader", self.allow_http)
        links.check_url(self.helper, "helper", self.allow_http)
        if self.leader.rstrip("/").lower() == self.helper.rstrip("/").lower():
            raise InputError("the leader and the helper must have different URLs")
        if not 1 <= self.min_batch < 2**63:
            raise InputError("the minimum batch size must be at least 1, and below 2^63")
        if not 0 <= self.max_rejected <= 1:
            raise InputError("the share of rejected reports must be between 0% and 100%")
        if not 1 <= self.time_precision < 2**63:
            raise InputError("the time precision must be at least 1 second, and below 2^63")
        if self.windows and self.time_precision != self.windows.every:
            raise InputError("`time_precision` must be the length of a window")
        if self.keep is not None and not 1 <= self.keep < 2**40:
            raise InputError("`keep` must be at least 1 second, and below 2^40")
        check_per_client(self.per_client)
        if (privacy := self.query.privacy) and privacy.per_client != self.per_client:
            privacy = replace(privacy, per_client=self.per_client)
            object.__setattr__(self, "query", replace(self.query, privacy=privacy))
        if self.scheme.bits > 0xFFFF:
            raise InputError("DAP allows at most 65,535 bits: use a long-string scheme")

    @cached_property
    def scheme(self) -> Scheme:
        return self.query.scheme

    def url(self, agg_id: int) -> str:
        return self.helper if agg_id else self.leader

    def ca_for(self, agg_id: int) -> str | None:
        """Who may vouch for that aggregator's server. None stands for the system's roots."""
        return (self.helper_ca if agg_id else self.leader_ca) or self.ca

    def query_over(self, windows: int) -> Query:
        """The query for a batch that holds reports of so many windows."""
        return self.query if windows == 1 else self.query.over_windows(windows)

    @property
    def newer_settings(self) -> dict[str, int]:
        """Those that release 0.1 lacks, which are stored and bound only where they are set."""
        return {
            **(asdict(self.windows) if self.windows else {}),
            **({} if self.keep is None else {"keep": self.keep}),
            **({} if self.per_client == 1 else {"per_client": self.per_client}),
        }

    @property
    def report_size(self) -> int:
        """The bytes of one valid report in an upload."""
        return dap.encoded_size(self.scheme.public_share_size, self.scheme.input_share_size, 2)

    @cached_property
    def info(self) -> bytes:
        """DAP's `task_info`."""
        parameters = self.query.public().to_dict() | {"max_rejected": str(self.max_rejected)}
        parameters |= self.newer_settings
        lines = "".join(
            f"{name}={_parameter(value)}\n" for name, value in sorted(parameters.items())
        )
        return _LABEL + self.commitment + hashlib.sha256(lines.encode()).digest()

    @cached_property
    def configuration(self) -> bytes:
        """DAP's TaskConfiguration, which is part of every ciphertext's associated data."""
        return dap.encode_configuration(
            info=self.info,
            leader=self.leader,
            helper=self.helper,
            time_precision=self.time_precision,
            min_batch=self.min_batch,
            vdaf_type=self.scheme.vdaf_id,
            vdaf_configuration=self.query.vdaf_configuration,
        )

    @cached_property
    def id(self) -> bytes:
        return hashlib.sha256(_LABEL + b" task" + self.configuration).digest()

    @property
    def name(self) -> str:
        """The ID as it stands in URLs."""
        return dap.to_base64(self.id)

    @property
    def ctx(self) -> bytes:
        """The VDAF's application context."""
        return dap.VERSION + self.id


@dataclass(frozen=True)
class AggregatorConfig:
    """leader.toml (`agg_id` 0) or helper.toml (1). The helper has `helper_token` alone."""

    task: Task
    agg_id: int
    verify_key: bytes = field(repr=False)
    helper_token: str = field(repr=False)
    collector_token: str | None = field(default=None, repr=False)
    upload_tokens: tuple[str, ...] = field(default=(), repr=False)
    retired: bool = False  # It takes no more reports.


@dataclass(frozen=True)
class CollectorConfig:
    """collector.toml."""

    task: Task
    token: str = field(repr=False)


def _parameter(value: object) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return struct.pack(">d", value).hex()
    return "\t".join(value) if isinstance(value, list) else str(value)


def commit(verify_key: bytes, query: Query) -> bytes:
    """Rule 8: through this, the task ID commits to the verify key, which no client learns."""
    return hmac.digest(verify_key, _LABEL + b" commitment" + query.committed(), "sha256")
