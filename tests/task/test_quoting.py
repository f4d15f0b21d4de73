import traceback
from pathlib import Path

import pytest

from poplar import Client, InputError
from poplar.task import files, quoting
from tests.task.test_reading import KEY, LEADER

MISTAKES = {
    "a file's text": LEADER,
    "its text on one line": LEADER.replace("\n", " "),
    "a short file's text": f'[secrets]\nverify_key = "{KEY}"\n',
    "a token": KEY,
    "a token and its line end": KEY + "\n",
    "a URL with a password": f"https://me:{KEY[:9]}@tasks.example/task.toml",
    "a URL with a token": f"https://tasks.example/task.toml?key={KEY[:9]}",
    "a name that is too long": "a" * 300 + KEY,
    "a name with a NUL": KEY + "\0",
}
LOADERS = (Client, files.load_collector, files.load_aggregator, files.load_token)


@pytest.mark.parametrize("mistake", MISTAKES)
def test_no_loader_repeats_a_secret_given_for_a_name(mistake):
    text = MISTAKES[mistake]
    for load in LOADERS:
        for given in (text, Path(text), text.encode(), {"secrets": text}):
            with pytest.raises(InputError) as caught:
                load(given)
            assert KEY[:8] not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("name", ["task.toml", "../Tasks/2031-01/leader.toml", "me@work/a b.toml"])
def test_an_ordinary_name_is_repeated(name):
    assert quoting.file_name(name) == name
    assert quoting.without_arguments(f"no {name}", [name]) == f"no {name}"


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_commands_error_loses_a_secret_argument_in_any_form(mistake):
    text = MISTAKES[mistake]
    for shown in (text, repr(text), " ".join(text.split()), text[:40]):
        assert KEY[:8] not in quoting.without_arguments(f"bad value {shown}", ["status", text])
