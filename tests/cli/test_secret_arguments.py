"""No command repeats a secret that was given in place of any of its arguments."""

import click
import pytest

from poplar.cli.main import main
from tests.cli.running import poplar
from tests.task.test_quoting import KEY, MISTAKES


def commands(group=main, path=()):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from commands(command, (*path, name))
        else:
            yield (*path, name), command


def lines(secret):
    """Each command with the secret in each place. None of these lines gets as far as acting."""
    for path, command in commands():
        yield [*path, secret, secret, secret]
        for option in command.params:
            if isinstance(option, click.Option) and not option.is_flag:
                yield [*path, option.opts[0], secret, "one", "too", "many"]
                yield [*path, f"{option.opts[0]}x={secret}"]
    for name in ("status", "collect"):
        yield [name, secret]
    yield [secret]
    yield ["serve", secret, "--data", "data"]
    yield ["submit", secret, "values"]
    yield ["heavy-hitters", secret, "--threshold", "2"]
    yield ["plan", "--clients", "9", "--threshold", secret]


@pytest.mark.parametrize("mistake", ["a file's text", "a token", "a URL with a password"])
def test_no_command_repeats_a_secret(tmp_path, monkeypatch, mistake):
    monkeypatch.chdir(tmp_path)
    for line in lines(MISTAKES[mistake]):
        run = poplar(*line)
        assert run.exit_code == 2 and KEY[:8] not in run.output, run.output
