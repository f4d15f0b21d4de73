"""From the options that describe a query to the protocol's own objects."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from poplar.cli.input.layout import Layout
from poplar.errors import InputError

if TYPE_CHECKING:
    from poplar.privacy.calibration import Privacy
    from poplar.queries.query import Query


# The set is held in memory, and copied into both aggregators' task files.
MAX_CANDIDATE_TEXT = 64 << 20


@dataclass(frozen=True)
class QuerySettings:
    encoding: str = "text"
    max_bytes: int | None = None
    long_strings: str | None = None
    epsilon: float | None = None
    delta: float | None = None
    noise: str | None = None
    stride: int | None = None
    by: tuple[str, ...] = ()
    weight: str | None = None
    max_weight: int | None = None
    prefixes: bool = False
    compatible: bool = False
    per_client: int = 1

    def privacy(self) -> "Privacy | None":
        if self.epsilon is None and self.delta is None and self.noise is None:
            return None
        if self.epsilon is None or self.delta is None:
            raise InputError(
                "differential privacy needs both --epsilon and --delta, "
                "such as --epsilon 1 --delta 1e-9"
            )
        from poplar.privacy.calibration import Privacy

        return Privacy(
            self.epsilon, self.delta, self.noise or "gaussian", per_client=self.per_client
        )

    def arguments(self) -> dict[str, Any]:
        """The keywords for `local.prepare`. Without a size, it takes the longest string's."""
        if self.compatible and (self.by or self.weight or self.max_weight or self.prefixes):
            raise InputError(
                "release 0.1 has no fields, weights or prefixes: leave out --compatible"
            )
        return {
            "by": self.by or None,
            "weight": self.weight,
            "max_weight": self.max_weight,
            "prefixes": self.prefixes,
            "encoding": self.encoding,
            "long_strings": self.long_strings,
            "privacy": self.privacy(),
            "compatible": self.compatible,
            **({} if self.stride is None else {"stride": self.stride}),
            **({} if self.max_bytes is None else {"max_bytes": self.max_bytes}),
        }

    def query(
        self, *, threshold: str | None, candidates: list[str] | None, raw_bits: int | None = None
    ) -> "Query":
        from poplar.queries.encodings import ENCODINGS, NESTED
        from poplar.queries.kinds import make_query, new_query, possible_kinds
        from poplar.queries.query import Query
        from poplar.queries.threshold import Threshold

        if self.compatible and self.encoding in NESTED:
            raise InputError(f"release 0.1 has no {self.encoding} encoding: leave out --compatible")
        raw = {"encoding": "hex", "raw_bits": raw_bits} if raw_bits else {}
        arguments = {**self.arguments(), **raw}
        kind = possible_kinds(threshold=threshold, candidates=candidates, **arguments)[0]
        if kind.max_bytes == Query.max_bytes:  # A kind that sends no string has its own default.
            arguments.setdefault("max_bytes", ENCODINGS[self.encoding].USUAL_SIZE)
        return (make_query if arguments.pop("compatible") else new_query)(
            threshold=None if threshold is None else Threshold.parse(threshold),
            candidates=None if candidates is None else tuple(candidates),
            **arguments,
        )


@dataclass(frozen=True)
class CandidateFile:
    path: str | None
    layout: Layout

    def read(self, settings: QuerySettings, beside: Layout | None = None) -> list[str]:
        """The distinct candidates, in the file's order.

        `beside` is the layout of the clients' file in a one-machine run. It lends its column, and
        there the candidates set their own size.
        """
        from poplar.cli.input.reader import open_values
        from poplar.queries.encodings import ENCODINGS
        from poplar.queries.histogram import MAX_SET
        from poplar.queries.query import MAX_BYTES

        assert self.path is not None
        encoding = ENCODINGS[settings.encoding]
        limit = min(MAX_BYTES, settings.max_bytes or (MAX_BYTES if beside else encoding.USUAL_SIZE))
        found: dict[str, None] = {}
        characters = 0

        def add(value: str) -> None:
            nonlocal characters
            value = encoding.canonical(value)
            if encoding.size(value) > limit:
                remedy = ": raise --max-bytes" if limit < MAX_BYTES else ""
                raise InputError(encoding.too_long(value, limit) + remedy)
            characters += 0 if value in found else len(value)
            found[value] = None
            if len(found) > MAX_SET:
                raise InputError(f"more than {MAX_SET:,} candidates")
            if characters > MAX_CANDIDATE_TEXT:
                raise InputError(f"more than {MAX_CANDIDATE_TEXT:,} characters of candidates")

        layout = self.layout.beside(beside)
        with open_values(self.path, layout) as source:
            source.check(add)
        return list(found)
