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


_FILE_OR_FOLDER = click.Path(readable=False, path_type=Path)


def _address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([^\s\]]+)\]|([^\s:\[\]]+)):([0-9]{1,5})", text)
    if not match or not 0 < int(match[3]) < 65536:
        raise ValueError(f"'{text}' is not HOST:PORT, such as 0.0.0.0:8443 or [::]:8443")
    return match[1] or match[2], int(match[3])


@click.command()
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=_FILE_OR_FOLDER)
@click.option(
    "--data",
    type=options.FOLDER,
    required=True,
    metavar="PATH",
    help="The folder for this server's keys, and each task's reports and journal.",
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
@click.option(
    "--rotate-keys",
    type=options.duration,
    metavar="TIME",
    default="7d",
    help="How long each HPKE key is published.  [default: 7d]",
)
@options.threads_option
@options.memory_option
def serve(
    paths: tuple[Path, ...],
    data: Path,
    listen: tuple[str, int] | None,
    tls_cert: Path | None,
    tls_key: Path | None,
    behind_proxy: bool,
    ray: str | None,
    ray_workers: int | None,
    rotate_keys: int,
    threads: int,
    memory: int | None,
) -> None:
    """Run one aggregator, until SIGTERM or Ctrl-C.

    Each FILE is a task's leader.toml or helper.toml, or a folder of such files. SIGHUP reads them
    and the certificate again.
    """
    if (tls_cert is None) != (tls_key is None):
        raise click.UsageError("--tls-cert and --tls-key go together")
    if ray is None and ray_workers is not None:
        raise click.UsageError("--ray-workers needs --ray")
    if not rotate_keys:
        raise click.UsageError("--rotate-keys must be at least 1s")
    if ray is not None:
        require("cluster", "poplar serve --ray")
    require("net", "poplar serve")
    from poplar.server.serve import serve
    from poplar.server.settings import Settings

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("poplar").setLevel(logging.INFO)
    tls = (tls_cert, tls_key) if tls_cert and tls_key else None
    serve(
        lambda: Settings.read(paths, tls),
        data,
        listen=listen,
        behind_proxy=behind_proxy,
        threads=threads,
        memory=memory,
        ray=ray,
        ray_workers=ray_workers,
        key_lifetime=rotate_keys,
    )
