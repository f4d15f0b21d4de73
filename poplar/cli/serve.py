"""`poplar serve`: runs one aggregator."""

import logging
import re
from pathlib import Path
from typing import TYPE_CHECKING

import click

from poplar._extras import require
from poplar.cli import options

if TYPE_CHECKING:
    pass


def _address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([^\s\]]+)\]|([^\s:\[\]]+)):([0-9]{1,5})", text)
    if not match or not 0 < int(match[3]) < 65536:
        raise ValueError(f"'{text}' is not HOST:PORT, such as 0.0.0.0:8443 or [::]:8443")
    return match[1] or match[2], int(match[3])


@click.command()
@click.argument("config", type=options.PATH)
@click.option(
    "--data",
    type=options.FOLDER,
    required=True,
    metavar="PATH",
    help="The folder for this server's key, reports and journal.",
)
@click.option(
    "--listen",
    type=_address,
    metavar="HOST:PORT",
    help="[default: the host and port of this server's URL]",
)
@click.option("--tls-cert", type=options.EXISTING, help="The certificate chain, in PEM.")
@click.option("--tls-key", type=options.EXISTING, help="Its private key, in PEM.")
@click.option("--behind-proxy", is_flag=True, help="Serve plain HTTP to a proxy that does the TLS.")
@click.option(
    "--ray",
    metavar="ADDRESS",
    help="Compute on your own Ray cluster at HOST:PORT, or on a private one: 'local'.",
)
@click.option(
    "--ray-workers",
    type=options.whole(1, 4096),
    metavar="N",
    help="The most workers, each with --threads CPUs.  [default: as many as the cluster holds]",
)
@options.threads_option
@options.memory_option
def serve(
    config: Path,
    data: Path,
    listen: tuple[str, int] | None,
    tls_cert: Path | None,
    tls_key: Path | None,
    behind_proxy: bool,
    ray: str | None,
    ray_workers: int | None,
    threads: int,
    memory: int | None,
) -> None:
    """Run one aggregator, until SIGTERM or Ctrl-C.

    CONFIG is a task's leader.toml or helper.toml.
    """
    if (tls_cert is None) != (tls_key is None):
        raise click.UsageError("--tls-cert and --tls-key go together")
    if ray is None and ray_workers is not None:
        raise click.UsageError("--ray-workers needs --ray")
    if ray is not None:
        require("cluster", "poplar serve --ray")
    require("net", "poplar serve")
    from poplar.server.serve import serve
    from poplar.task.files import load_aggregator

    aggregator = load_aggregator(config)
    if aggregator.task.query.privacy is not None:
        require("dp", "serving a task with differential privacy")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("poplar").setLevel(logging.INFO)
    serve(
        aggregator,
        data,
        listen=listen,
        tls=(tls_cert, tls_key) if tls_cert and tls_key else None,
        behind_proxy=behind_proxy,
        threads=threads,
        memory=memory,
        ray=ray,
        ray_workers=ray_workers,
    )
