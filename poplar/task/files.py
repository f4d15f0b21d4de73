"""The four files that hand a task to clients, aggregators and the collector."""

import hmac
import json
import os
import secrets
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeAlias

from poplar.errors import InputError
from poplar.queries.kinds import read_query
from poplar.queries.query import Query
from poplar.task import dap, links
from poplar.task.task import (
    MAX_REJECTED,
    MIN_BATCH,
    AggregatorConfig,
    CollectorConfig,
    Task,
    commit,
)

FORMAT = 1

Location: TypeAlias = str | os.PathLike[str]

_MAX_FILE = 256 << 20
_FILES = {
    "client": ("task.toml", "Public: give this file to every client."),
    "leader": ("leader.toml", "Secret: for the leader alone."),
    "helper": ("helper.toml", "Secret: for the helper alone."),
    "collector": ("collector.toml", "Secret: for the collector alone."),
}


def create(
    directory: Location,
    *,
    leader: str,
    helper: str,
    query: Query,
    min_batch: int = MIN_BATCH,
    max_rejected: Fraction = MAX_REJECTED,
    ca: str | None = None,
    allow_http: bool = False,
    upload_token: bool = False,
) -> Task:
    """Draw a new task's secrets and write its files: all of them or none, and over no other.

    With `upload_token`, the leader asks clients for the token in a fifth file, `upload-token`.
    """
    key = secrets.token_bytes(32)
    ca = None if ca is None else links.certificates(ca)
    commitment = commit(key, query)
    task = Task(
        leader, helper, query, commitment, min_batch, max_rejected, ca=ca, allow_http=allow_http
    )
    shared = {"verify_key": dap.to_base64(key), "helper_token": secrets.token_urlsafe(32)}
    collector = {"collector_token": secrets.token_urlsafe(32)}
    upload = {"upload_token": secrets.token_urlsafe(32)} if upload_token else {}
    files = {
        "leader.toml": _render(task, "leader", shared | collector | upload),
        "helper.toml": _render(task, "helper", shared),
        "collector.toml": _render(task, "collector", collector),
        **({"upload-token": upload["upload_token"] + "\n"} if upload else {}),
        "task.toml": _render(task, "client", {}),
    }
    _write_all(Path(directory), files)
    return task


def _write_all(directory: Path, files: dict[str, str]) -> None:
    written: list[Path] = []
    path = directory
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            path = directory / name
            mode = 0o644 if name == "task.toml" else 0o600
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                written.append(path)
                file.write(text.encode())
                file.flush()
                os.fsync(file.fileno())
    except BaseException as error:
        for ours in written:
            ours.unlink()
        if isinstance(error, FileExistsError):
            raise InputError(f"{path} already exists: a new task needs its own folder") from None
        if isinstance(error, OSError):
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        raise


def _toml(value: object) -> str:
    if isinstance(value, list):
        return "[\n" + "".join(f"  {_toml(item)},\n" for item in value) + "]"
    # TOML reads JSON's scalars, but wants DEL escaped.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _render(task: Task, role: str, secret: dict[str, str]) -> str:
    def table(entries: dict[str, Any]) -> str:
        return "".join(f"{name} = {_toml(value)}\n" for name, value in entries.items())

    text = f"# A Poplar task. {_FILES[role][1]}\n"
    text += (
        "# The ID covers every setting but `ca` and `allow_http`: to change one, make a new task.\n"
    )
    text += table(
        {
            "format": FORMAT,
            "role": role,
            "id": task.name,
            "leader": task.leader,
            "helper": task.helper,
            "min_batch": task.min_batch,
            "max_rejected": str(task.max_rejected),
            "time_precision": task.time_precision,
            "commitment": dap.to_base64(task.commitment),
            "allow_http": task.allow_http,
        }
    )
    if task.ca is not None:
        text += f'ca = """\n{task.ca}"""\n'
    if secret:
        text += "\n[secrets]\n" + table(secret)
    query = task.query if role in ("leader", "helper") else task.query.public()
    return text + "\n[query]\n" + table(query.to_dict())


class _Table:
    """Hands out each entry once, with its type checked, so that what is left over is unknown."""

    def __init__(self, entries: dict[str, Any]) -> None:
        self.entries = entries

    def take(self, name: str, kind: type) -> Any:
        if name not in self.entries:
            raise InputError(f"`{name}` is missing")
        value = self.entries.pop(name)
        if type(value) is not kind:
            raise InputError(f"`{name}` has the wrong type")
        return value

    def token(self, name: str) -> str:
        token = links.bearer_token(self.take(name, str), f"`{name}`")
        if len(token) < 22:
            raise InputError(f"`{name}` is too short: it needs 22 characters or more")
        return token

    def end(self) -> None:
        if self.entries:
            raise InputError(f"`{dap.printable(next(iter(self.entries)), 40)}` is not a setting")


def _within_64_bits(value: object) -> bool:
    """TOML's range of integers. tomllib reads hex of any length, which no message could print."""
    if isinstance(value, dict | list):
        return all(map(_within_64_bits, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, int) or value.bit_length() <= 64


def _read(path: Location) -> _Table:
    try:
        with Path(path).open("rb") as file:
            # In blocks, as read(n) sets n bytes aside however short the file is.
            data = bytearray()
            while len(data) <= _MAX_FILE and (block := file.read(1 << 16)):
                data += block
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    try:
        if len(data) <= _MAX_FILE:
            entries = tomllib.loads(data.decode("utf-8-sig"))
            if _within_64_bits(entries):
                return _Table(entries)
    except (ValueError, RecursionError):
        pass  # The parser's message can quote the file, which holds secrets.
    raise InputError("not a task file: it must be TOML, of at most 256 MiB")


def _fraction(text: str) -> Fraction:
    # Not Fraction(text), which would work out an exponent of any size.
    top, slash, bottom = text.partition("/")
    try:
        return Fraction(int(top), int(bottom) if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise InputError('`max_rejected` must be a fraction such as "1/10"') from None


@contextmanager
def _load(path: Location, *roles: str) -> Iterator[tuple[Task, str, _Table]]:
    """The task, the file's role and its secrets. Errors, the caller's too, name the file."""
    try:
        table = _read(path)
        if (version := table.take("format", int)) != FORMAT:
            raise InputError(f"it has format {version}, and this release reads format {FORMAT}")
        if (role := table.take("role", str)) not in roles:
            whose = f"the {role}'s file" if role in _FILES else "a file for an unknown role"
            raise InputError(f"this is {whose}; use {' or '.join(_FILES[r][0] for r in roles)}")
        task = Task(
            leader=table.take("leader", str),
            helper=table.take("helper", str),
            query=read_query(table.take("query", dict)),
            commitment=dap.from_base64(table.take("commitment", str), 32, "`commitment`"),
            min_batch=table.take("min_batch", int),
            max_rejected=_fraction(table.take("max_rejected", str)),
            time_precision=table.take("time_precision", int),
            ca=links.certificates(table.take("ca", str)) if "ca" in table.entries else None,
            allow_http=table.take("allow_http", bool),
        )
        if table.take("id", str) != task.name:
            raise InputError("its settings do not match its ID: a task cannot be changed")
        secret = _Table({} if role == "client" else table.take("secrets", dict))
        table.end()
        yield task, role, secret
        secret.end()
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def load_task(path: Location) -> Task:
    """Read task.toml. Secret files are refused, so that none is shipped to clients by mistake."""
    with _load(path, "client") as (task, _, _):
        return task


def load_collector(path: Location) -> CollectorConfig:
    """Read collector.toml."""
    with _load(path, "collector") as (task, _, secret):
        return CollectorConfig(task, secret.token("collector_token"))


def load_aggregator(path: Location) -> AggregatorConfig:
    """Read leader.toml or helper.toml, and check that the task ID commits to its verify key."""
    with _load(path, "leader", "helper") as (task, role, secret):
        key = dap.from_base64(secret.take("verify_key", str), 32, "`verify_key`")
        if not hmac.compare_digest(commit(key, task.query), task.commitment):
            raise InputError("its verify key or candidates are not those that its ID commits to")
        helper = secret.token("helper_token")
        if role == "helper":
            return AggregatorConfig(task, 1, key, helper)
        collector = secret.token("collector_token")
        upload = secret.token("upload_token") if "upload_token" in secret.entries else None
        if len({helper, collector, upload}) < 3:
            raise InputError("each of its tokens must differ from the others")
        return AggregatorConfig(task, 0, key, helper, collector, upload)
