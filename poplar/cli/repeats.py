"""Warns of a flag that is given more than once, since Click would silently take the last."""

from collections import Counter

import click

from poplar.cli.text import note


def warn_of_repeats(ctx: click.Context, command: click.Command | None, args: list[str]) -> None:
    """`args` are those after the command's name. A group's command is looked for among them."""
    if command is None or ctx.resilient_parsing:
        return
    # A resilient parser leaves mistakes for the real one to report.
    trial = click.Context(command, ctx, resilient_parsing=True)
    _, rest, given = command.make_parser(trial).parse_args(list(args))
    for option, times in Counter(given).items():
        if (
            times > 1
            and isinstance(option, click.Option)
            and not (option.multiple or option.is_flag)
        ):
            note(f"warning: {option.opts[0]} is given {times} times, and only the last is used")
    if isinstance(command, click.Group) and rest:
        warn_of_repeats(ctx, command.get_command(trial, rest[0]), rest[1:])
