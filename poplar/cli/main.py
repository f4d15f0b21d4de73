"""The `poplar` command: its subcommands, its one-line errors and its exit status.

Everything imported here is loaded for `poplar --help`, so NumPy, rich and the network stack are
imported inside the commands that use them.
"""

import os
import sys
from pathlib import Path
from typing import Any, NoReturn

import click

from poplar.cli.abort import abort
from poplar.cli.check import check
from poplar.cli.collect import collect
from poplar.cli.completion import completion
from poplar.cli.demo import demo
from poplar.cli.heavy_hitters import heavy_hitters
from poplar.cli.histogram import histogram
from poplar.cli.history import history
from poplar.cli.label import label
from poplar.cli.plan import plan
from poplar.cli.repeats import warn_of_repeats
from poplar.cli.serve import serve
from poplar.cli.status import status
from poplar.cli.submit import submit
from poplar.cli.task import task
from poplar.cli.text import note
from poplar.errors import InputError, PoplarError
from poplar.task.quoting import without_arguments

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # 128 + SIGINT, as shells report it


class _Poplar(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> NoReturn:
        def fail(message: str, status: int) -> NoReturn:
            note(without_arguments(message, kwargs.get("args") or sys.argv[1:]))
            sys.exit(status)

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
            fail(f"error: {message}{hint}", BAD_INPUT)
        except click.ClickException as error:
            fail(f"error: {error.format_message()}", error.exit_code)
        except click.Abort:
            fail("interrupted", INTERRUPTED)
        except PoplarError as error:
            fail(f"error: {error}", BAD_INPUT if isinstance(error, InputError) else FAILED)
        except MemoryError:
            fail("error: out of memory", FAILED)
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            fail(f"error: {place}{error.strerror or error}", FAILED)
        sys.exit(status if isinstance(status, int) else 0)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        warn_of_repeats(ctx, command, rest)
        return name, command, rest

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
    give no privacy. The commands from task to abort run the real thing on two servers.
    """


for _command in (
    demo,
    heavy_hitters,
    histogram,
    plan,
    task,
    serve,
    check,
    submit,
    status,
    collect,
    history,
    abort,
    label,
    completion,
):
    main.add_command(_command)
