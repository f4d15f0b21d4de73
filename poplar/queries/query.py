"""Everything that defines a computation, and the reports and the search that follow from it."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from poplar.crypto.scheme import Kind, Scheme
from poplar.errors import InputError
from poplar.privacy.calibration import Mechanism, Privacy
from poplar.queries import coded, hashes, heavy_hitters, histogram, payload, prefixes
from poplar.queries.encodings import ENCODINGS, BadValue, Encoding, Raw, Rows
from poplar.queries.steps import Search
from poplar.queries.threshold import Threshold

if TYPE_CHECKING:
    from poplar.privacy.noise import Noise

LONG_STRINGS = ("payload", "coded")
# Poplar1 numbers its levels in 16 bits.
MAX_BITS = 1 << 16
MAX_PLAIN_BYTES = MAX_BITS // 8 - 1
MAX_STRIDE = 8
MAX_SET = 1_000_000
# The most candidates on a level that a stride may lead to.
MAX_WIDTH = 1 << 24


@dataclass(frozen=True, kw_only=True)
class Query:
    """Heavy hitters over a `threshold`, or a histogram over `candidates`.

    `hidden` marks a client's copy of a histogram, which has no candidates. `raw_bits` replaces
    padded hex by strings of exactly that many bits.
    """

    threshold: Threshold | None = None
    candidates: tuple[str, ...] | None = field(default=None, repr=False)
    hidden: bool = False
    encoding: str = "text"
    max_bytes: int = 31
    long_strings: str | None = None
    privacy: Privacy | None = None
    stride: int = 1
    raw_bits: int | None = None

    def __post_init__(self) -> None:
        if (self.threshold is not None) + (self.candidates is not None) + self.hidden != 1:
            raise InputError("give either a threshold or candidates")
        _choose("the encoding", self.encoding, tuple(ENCODINGS))
        check_range("the stride", self.stride, 1, MAX_STRIDE)
        if self.is_histogram and (self.long_strings or self.stride > 1):
            raise InputError("a histogram takes neither a stride nor a long-string scheme")
        if self.long_strings is not None:
            _choose("the long-string scheme", self.long_strings, LONG_STRINGS)
        if self.long_strings == "payload" and self.privacy:
            raise InputError(
                "the payload scheme opens single reports, so it cannot give differential privacy: "
                "use the coded scheme"
            )
        if self.raw_bits is not None:
            check_range("the number of bits", self.raw_bits, 1, MAX_BITS)
            if self.encoding != "hex" or self.is_histogram:
                raise InputError("unpadded strings are for heavy hitters in hex")
            object.__setattr__(self, "max_bytes", (self.raw_bits - 1) // 8)
        check_range("max_bytes", self.max_bytes, 0, payload.MAX_BYTES)
        if self.max_bytes > MAX_PLAIN_BYTES and self.threshold and self.long_strings != "payload":
            raise InputError(
                f"max_bytes is {self.max_bytes:,}, and strings over {MAX_PLAIN_BYTES:,} bytes need "
                "the payload scheme, which has no differential privacy"
            )
        if self.candidates is not None:
            object.__setattr__(self, "candidates", self._as_set(self.candidates))

    def _as_set(self, candidates: Iterable[str]) -> tuple[str, ...]:
        """Canonical and sorted, so that two copies of one set are equal."""
        distinct = set()
        for position, candidate in enumerate(candidates, 1):
            try:
                distinct.add(self.fit(candidate))
            except InputError as error:
                raise BadValue("candidate", position, str(error)) from None
            if len(distinct) > MAX_SET:
                raise InputError(f"a histogram takes at most {MAX_SET:,} candidates")
        if not distinct:
            raise InputError("a histogram needs at least one candidate")
        return tuple(sorted(distinct))

    @property
    def is_histogram(self) -> bool:
        return self.threshold is None

    @cached_property
    def encoder(self) -> Encoding:
        return ENCODINGS[self.encoding] if self.raw_bits is None else Raw(self.raw_bits)

    @cached_property
    def scheme(self) -> Scheme:
        size = self.max_bytes + 1
        if self.is_histogram:
            return Scheme(Kind.HISTOGRAM, histogram.bits(self.max_bytes))
        if self.long_strings == "payload":
            return Scheme(Kind.PAYLOAD, payload.BITS, size)
        if self.long_strings == "coded":
            return Scheme(Kind.POPLAR1, coded.bits(size))
        return Scheme(Kind.POPLAR1, self.raw_bits or 8 * size)

    # A client's side.

    def fit(self, value: object) -> str:
        """The canonical form of a string that is within the size, or an `InputError`."""
        value = self.encoder.canonical(value)
        if self.encoder.size(value) > self.max_bytes:
            raise InputError(self.encoder.too_long(value, self.max_bytes))
        return value

    def validate(self, value: object) -> str:
        """The canonical form of a string that a client may send, or an `InputError`."""
        return self.encoder.canonical(value) if self.is_histogram else self.fit(value)

    def measure(self, values: Sequence[str]) -> tuple[Rows, Rows | None]:
        """Each string's index and, in the payload scheme, its payload."""
        try:
            numbers = {value: number for number, value in enumerate(dict.fromkeys(values))}
        except TypeError:
            raise InputError("expected strings") from None
        distinct, order = [self.validate(v) for v in numbers], [numbers[v] for v in values]
        if self.is_histogram:
            return histogram.measure(self.encoder, self.max_bytes, distinct)[order], None
        rows = self.encoder.pack(distinct, self.max_bytes + 1)
        if self.long_strings == "payload":
            return payload.index(hashes.digests(rows)[order]), rows[order]
        if self.long_strings == "coded":
            return coded.index(hashes.digests(rows)[order], rows[order]), None
        return rows[order], None

    # An aggregator's side.

    @cached_property
    def levels(self) -> tuple[int, ...]:
        """Every level that the search can count."""
        bits = self.scheme.bits
        if self.is_histogram:
            return (bits - 1,)
        if self.long_strings is None:
            lengths = prefixes.schedule(0, bits, self.stride)
        else:
            start = coded.SYMBOL_START if self.long_strings == "coded" else hashes.BITS
            lengths = prefixes.schedule(0, hashes.BITS, self.stride)
            lengths += prefixes.schedule(start, bits, self.stride)
        return tuple(length - 1 for length in lengths)

    def cutoff(self, reports: int) -> int | None:
        """The count that makes a string heavy in a batch of this size. A histogram has none."""
        return self.threshold.resolve(reports) if self.threshold else None

    def lowest_threshold(self, reports: int) -> int:
        """The least count that the search must be able to tell from noise."""
        cutoff = self.cutoff(reports) or 1
        return max(1, cutoff // coded.POSITIONS) if self.long_strings == "coded" else cutoff

    def most_kept(self, reports: int) -> int:
        """The most heavy prefixes that a level keeps."""
        cutoff, mechanism = self.cutoff(reports) or 1, self.mechanism(reports)
        return mechanism.cap(reports, cutoff) if mechanism else reports // cutoff

    def width(self, reports: int) -> int:
        """The most candidates that a level can have, whatever the strings."""
        if self.is_histogram:
            return len(self._set())
        kept = max(1, self.most_kept(reports))
        if self.long_strings == "payload":
            kept = max(1, min(reports, kept * payload.FOLLOWED))
        elif self.long_strings == "coded":
            kept *= coded.POSITIONS
        return min(kept << self.stride, 1 << self.scheme.bits)

    def mechanism(self, reports: int) -> Mechanism | None:
        """The noise for a batch of this size, if there is any."""
        if self.privacy is None:
            return None
        if self.is_histogram:
            return self.privacy.calibrate(1)
        return self.privacy.calibrate(len(self.levels), reports, self.lowest_threshold(reports))

    def noise(self, reports: int) -> "Noise | None":
        """A fresh supply of one aggregator's noise, which the caller closes."""
        if (mechanism := self.mechanism(reports)) is None:
            return None
        from poplar.privacy.noise import Noise

        return Noise(mechanism, len(self._set()) if self.is_histogram else 1 << self.stride)

    def check_batch(self, reports: int) -> None:
        """Refuse a batch of this size, before any report is used, if the search cannot work."""
        if self.privacy and self.threshold:
            try:
                self.privacy.check_threshold(len(self.levels), reports, self.lowest_threshold)
            except InputError as error:
                if self.long_strings != "coded":
                    raise
                raise InputError(
                    f"the coded scheme counts symbols at 1/{coded.POSITIONS} of the threshold, "
                    f"and there {error}"
                ) from None
        if (width := self.width(reports)) > MAX_WIDTH and self.stride > 1:
            raise InputError(
                f"with a stride of {self.stride}, a level could have {width:,} candidates, and the "
                f"limit is {MAX_WIDTH:,}: lower the stride or raise the threshold"
            )

    def search(self, reports: int, verify_key: bytes) -> Search:
        """The steps for a batch of this size. Both aggregators derive the same ones."""
        if (cutoff := self.cutoff(reports)) is None:
            return histogram.search(self.encoder, self.max_bytes, self._set())
        rule = heavy_hitters.Rule(self.stride, cutoff, self.most_kept(reports))
        if self.long_strings == "payload":
            return payload.search(self.encoder, self.max_bytes + 1, rule, verify_key)
        if self.long_strings == "coded":
            return coded.search(self.encoder, self.max_bytes + 1, rule)
        return heavy_hitters.search(self.encoder, self.scheme.bits, rule)

    def _set(self) -> tuple[str, ...]:
        if self.candidates is None:
            raise InputError("this is a client's copy of the histogram, without the candidates")
        return self.candidates

    # Stored forms.

    def public(self) -> Self:
        """The copy for clients. Nothing in it depends on the candidates."""
        return replace(self, candidates=None, hidden=self.is_histogram)

    def fingerprint(self) -> bytes:
        """A hash of the whole query. It lets anyone test a guess at the set: never publish it."""
        text = json.dumps(self.to_dict(), sort_keys=True)
        return hashlib.sha256(b"poplar query 1\0" + text.encode()).digest()

    def to_dict(self, public: bool = False) -> dict[str, Any]:
        """A flat table for TOML or JSON."""
        table = {
            "kind": "histogram" if self.is_histogram else "heavy-hitters",
            "threshold": self.threshold and str(self.threshold),
            "encoding": self.encoding,
            "max_bytes": self.max_bytes,
            "raw_bits": self.raw_bits,
            "long_strings": self.long_strings,
            "stride": self.stride,
            **(asdict(self.privacy) if self.privacy else {}),
            "candidates": list(self.candidates) if self.candidates and not public else None,
        }
        return {name: value for name, value in table.items() if value is not None}

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Self:
        """Read what `to_dict` wrote. An unknown setting is an error: it may be a misspelt one."""
        required = {"kind", "encoding", "max_bytes", "stride"}
        noise = {"epsilon", "delta", "noise"}
        optional = {"threshold", "candidates", "long_strings", "raw_bits"}
        if unknown := table.keys() - required - noise - optional:
            raise InputError(f"the query has an unknown setting {min(unknown)!r}")
        if missing := (required | noise if noise & table.keys() else required) - table.keys():
            raise InputError(f"the query lacks the setting {min(missing)!r}")
        settings = dict(table)
        kind = settings.pop("kind")
        _choose("the kind of query", kind, ("heavy-hitters", "histogram"))
        if ("threshold" in table) != (kind == "heavy-hitters"):
            raise InputError("heavy hitters need a threshold, and a histogram takes none")
        if "threshold" in table:
            settings["threshold"] = Threshold.parse(table["threshold"])
        if not isinstance(table.get("candidates", []), list):
            raise InputError("the candidates must be a list of strings")
        if "noise" in table:
            settings["privacy"] = Privacy(**{name: settings.pop(name) for name in noise})
        return cls(hidden=kind == "histogram" and "candidates" not in table, **settings)


def check_range(name: str, value: object, least: int, most: int) -> None:
    if type(value) is not int or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")


def _choose(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
