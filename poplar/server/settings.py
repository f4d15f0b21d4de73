"""What a server reads from files when it starts, and again at each SIGHUP."""

import ssl
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from poplar._extras import require
from poplar.errors import InputError
from poplar.task import certificates, files, links
from poplar.task.task import AggregatorConfig


@dataclass(frozen=True)
class Settings:
    """`expiry` is the POSIX time at which the certificate ends."""

    configs: Sequence[AggregatorConfig]
    tls: ssl.SSLContext | None = None
    expiry: float | None = None

    @classmethod
    def read(cls, paths: Sequence[Path], tls: tuple[Path, Path] | None) -> Self:
        """All of it, or an InputError. `tls` is a certificate chain and its key."""
        configs: dict[bytes, tuple[Path, AggregatorConfig]] = {}
        for path in _task_files(paths):
            config = files.load_aggregator(path)
            if config.task.query.privacy is not None:
                require("dp", "serving a task with differential privacy")
            if config.agg_id == 0:
                links.proxy_for(config.task.helper)  # A bad setting is refused before any change.
            other, known = configs.setdefault(config.task.id, (path, config))
            if known.agg_id != config.agg_id:
                raise InputError(
                    f"{other} and {path} are the two sides of one task: a server with both would "
                    "read every string"
                )
            if known is not config:
                raise InputError(f"{other} and {path} are of the same task")
        served = [config for _, config in configs.values()]
        return (
            cls(served, links.server_context(*tls), certificates.expiry(tls[0]))
            if tls
            else cls(served)
        )

    def check_renewal(self, old: Self) -> None:
        """Refuse a certificate that a task's clients would not trust, if they trust the old one.

        Where they trust neither, they may never see it: a proxy can show them another.
        """
        if not (self.tls and old.tls):
            return
        seen = {
            (links.address(c.task.url(c.agg_id)).host, c.task.ca_for(c.agg_id)): c.task.name
            for c in self.configs
        }
        for (host, ca), name in seen.items():
            client = links.client_context(ca)
            cause = certificates.distrust(self.tls, client, host)
            if cause and not certificates.distrust(old.tls, client, host):
                raise InputError(
                    f"the clients of task {name} would not trust the new certificate: {cause}"
                )


def _task_files(paths: Sequence[Path]) -> Iterator[Path]:
    """A folder stands for the .toml files in it, so that tasks can come and go."""
    for path in paths:
        try:
            inside = sorted(path.iterdir()) if path.is_dir() else None
        except (OSError, ValueError):
            inside = None  # Loading it says why.
        if inside is None:
            yield path
        else:
            yield from (p for p in inside if p.suffix == ".toml" and not p.name.startswith("."))
