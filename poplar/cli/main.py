"""The `poplar` command: its subcommands, its one-line errors and its exit status.

Everything imported here is loaded for `poplar --help`, so NumPy, rich and the network stack are
imported inside the commands that use them.
"""

import os
import sys
from pathlib import Path
from typing import Any, NoReturn

import click

from poplar.cli.collect import collect
from poplar.cli.completion import completion
from poplar.cli.demo import demo
from poplar.cli.heavy_hitters import heavy_hitters
from poplar.cli.histogram import histogram
from poplar.cli.plan import plan
from poplar.cli.serve import serve
from poplar.cli.status import status
from poplar.cli.submit import submit
from poplar.cli.task import task
from poplar.cli.text import note
from poplar.errors import InputError, PoplarError

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # 128 + SIGINT, as shells report it


def _fail(message: str, status: int) -> NoReturn:
    note(message)
    sys.exit(status)


class _Poplar(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> NoReturn:
        # Poplar does no linear algebra, so NumPy need not start a thread for every core.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        for name in ("stdout", "stderr"):
            if getattr(sys, name) is None:  # as after >&-
                setattr(sys, name, Path(os.devnull).open("w"))  # noqa: SIM115
        try:
            # Click itself ends the process quietly when standard output is a closed pipe.
            status = super().main(*args, **{**kwargs, "standalone_mode": False})
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            sys.exit(BAD_INPUT)
        except click.UsageError as error:
            hint = f" (see '{error.ctx.command_path} --help')" if error.ctx else ""
            message = " ".join(error.format_message().split()).removesuffix(".")
            _fail(f"error: {message}{hint}", BAD_INPUT)
        except click.ClickException as error:
            _fail(f"error: {error.format_message()}", error.exit_code)
        except click.Abort:
            _fail("interrupted", INTERRUPTED)
        except PoplarError as error:
            _fail(f"error: {error}", BAD_INPUT if isinstance(error, InputError) else FAILED)
        except MemoryError:
            _fail("error: out of memory", FAILED)
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            _fail(f"error: {place}{error.strerror or error}", FAILED)
        sys.exit(status if isinstance(status, int) else 0)

    def list_commands(self, ctx: click.Context) -> list[str]:
        """In the order that a new user meets them."""
        return list(self.commands)


def _print_version(ctx: click.Context, _param: click.Parameter, wanted: bool) -> None:
    if not wanted or ctx.resilient_parsing:
        return
    from importlib.metadata import PackageNotFoundError, version

    from poplar.crypto.core import backend

    try:
        release = version("poplar-heavy-hitters")
    except PackageNotFoundError:
        release = "from a source tree"
    click.echo(f"poplar {release} (back end: {backend()})")
    ctx.exit()


@click.group("poplar", cls=_Poplar, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the back end, and exit.",
)
def main() -> None:
    """Find the strings that many clients hold, without learning who holds them.

    demo, heavy-hitters and histogram play every part on this machine, for trying and sizing: they
    give no privacy. task, serve, submit, status and collect run the real thing on two servers.
    """


for _command in (
    demo,
    heavy_hitters,
    histogram,
    plan,
    task,
    serve,
    submit,
    status,
    collect,
    completion,
):
    main.add_command(_command)
