import click
import pytest

from poplar.cli.main import main
from poplar.cli.repeats import warn_of_repeats


def options(command, path=()):
    for option in command.params:
        if isinstance(option, click.Option) and not (option.is_flag or option.multiple):
            yield path, option.opts[0]
    for name, inner in getattr(command, "commands", {}).items():
        yield from options(inner, (*path, name))


@pytest.fixture
def warnings(capsys):
    def warnings(name, *args):
        warn_of_repeats(click.Context(main), main.commands[name], list(args))
        return capsys.readouterr().err

    return warnings


def test_every_flag_of_one_value_warns_when_it_is_repeated(warnings):
    every = list(options(main))
    assert (("task", "create"), "--threshold") in every
    for path, flag in every:
        assert warnings(*path, flag, "a") == ""
        assert warnings(*path, flag, "a", f"{flag}=b") == (
            f"poplar: warning: {flag} is given 2 times, and only the last is used\n"
        )


def test_a_switch_or_a_value_that_looks_like_a_flag_is_no_repeat(warnings):
    assert warnings("heavy-hitters", "--csv", "--csv", "--column", "--column") == ""
    assert warnings("heavy-hitters", "--column", "a", "--", "--column") == ""
    assert warnings("task", "nothing", "--unknown") == ""
