"""The four files that hand a task to clients, aggregators and the collector."""

import hmac
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import tomli_w
from msgspec import Struct

from poplar._validation import convert
from poplar.errors import InputError
from poplar.queries.kinds import read_query
from poplar.queries.query import Query
from poplar.task import dap, links, quoting, reading, writing
from poplar.task.task import (
    MAX_REJECTED,
    MIN_BATCH,
    TIME_PRECISION,
    AggregatorConfig,
    CollectorConfig,
    Task,
    commit,
)
from poplar.task.windows import Windows

FORMAT = 1

Location: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")

_FILES = {
    "client": ("task.toml", "Public: give this file to every client."),
    "leader": ("leader.toml", "Secret: for the leader alone."),
    "helper": ("helper.toml", "Secret: for the helper alone."),
    "collector": ("collector.toml", "Secret: for the collector alone."),
}


class _Version(Struct):
    format: int


class _Document(Struct, forbid_unknown_fields=True):
    format: int
    role: str
    id: str
    leader: str
    helper: str
    min_batch: int
    max_rejected: str
    time_precision: int
    commitment: str
    allow_http: bool
    query: dict[str, Any]
    ca: str | None = None
    leader_ca: str | None = None
    helper_ca: str | None = None
    every: int | None = None
    grace: int | None = None
    keep: int | None = None
    per_client: int = 1
    retired: bool = False
    secrets: dict[str, Any] = {}


class _NoSecrets(Struct, forbid_unknown_fields=True):
    pass


class _CollectorSecrets(_NoSecrets):
    collector_token: str


class _HelperSecrets(_NoSecrets):
    verify_key: str
    helper_token: str


class _LeaderSecrets(_HelperSecrets):
    collector_token: str
    upload_token: str | list[str] | None = None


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
    leader_ca: str | None = None,
    helper_ca: str | None = None,
    windows: Windows | None = None,
    keep: int | None = None,
    per_client: int = 1,
) -> Task:
    """Draw a new task's secrets and write its files: all of them or none, and over no other.

    With `upload_token`, the leader asks clients for the token in a fifth file, `upload-token`.
    """
    key = secrets.token_bytes(32)
    task = Task(
        leader,
        helper,
        query,
        commit(key, query),
        min_batch,
        max_rejected,
        time_precision=windows.every if windows else TIME_PRECISION,
        ca=_certificates(ca),
        allow_http=allow_http,
        leader_ca=_certificates(leader_ca),
        helper_ca=_certificates(helper_ca),
        windows=windows,
        keep=keep,
        per_client=per_client,
    )
    shared = {"verify_key": dap.to_base64(key), "helper_token": secrets.token_urlsafe(32)}
    collector = {"collector_token": secrets.token_urlsafe(32)}
    upload = {"upload_token": secrets.token_urlsafe(32)} if upload_token else {}
    files = {
        "leader.toml": _render(task, "leader", shared | collector | upload),
        "helper.toml": _render(task, "helper", shared),
        "collector.toml": _render(task, "collector", collector),
        **({"upload-token": f"{upload['upload_token']}\n".encode()} if upload else {}),
        "task.toml": _render(task, "client", {}),
    }
    if len(files["leader.toml"]) > reading.MAX_FILE:
        raise InputError(f"a task file may have {reading.MAX_FILE >> 20} MiB: use fewer candidates")
    writing.write_all(Path(directory), files, public="task.toml")
    return task


def _render(task: Task, role: str, secret: dict[str, str]) -> bytes:
    settings = {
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
        **task.newer_settings,
        **{name: pem for name in ("ca", "leader_ca", "helper_ca") if (pem := getattr(task, name))},
    }
    query = task.query if role in ("leader", "helper") else task.query.public()
    tables = {**({"secrets": secret} if secret else {}), "query": query.to_dict()}
    # Only the CA may span lines: such a string would lose the CR of a candidate's CRLF.
    return (
        f"# A Poplar task. {_FILES[role][1]}\n"
        "# The ID covers every setting but CAs and `allow_http`: to change one, make a new task.\n"
        f"{tomli_w.dumps(settings, multiline_strings=True)}\n{tomli_w.dumps(tables)}"
    ).encode()


def load_task(path: Location) -> Task:
    """Read task.toml. Secret files are refused, so that none is shipped to clients by mistake."""
    with _text_of(path) as text:
        return _client(*_parse(text, "client"))


def load_task_or_text(task: Location) -> Task:
    """The same, given its path or its text. What has a line end or a setting in it is a text."""
    if not isinstance(task, str) or not re.search('[\r\n]|= *"| = ', task) or os.path.lexists(task):
        return load_task(task)
    text = re.sub("\r+\n?", "\n", task.removeprefix("\ufeff"))
    try:
        return _client(*_parse(text, "client"))
    except InputError as error:
        raise _located(error, "the task's text", text) from None


def load_collector(path: Location) -> CollectorConfig:
    """Read collector.toml."""
    with _text_of(path) as text:
        return _collector(*_parse(text, "collector"))


def load_aggregator(path: Location) -> AggregatorConfig:
    """Read leader.toml or helper.toml, and check that the task ID commits to its verify key."""
    with _text_of(path) as text:
        return _aggregator(*_parse(text, "leader", "helper"))


def load_any(path: Location) -> Task | CollectorConfig | AggregatorConfig:
    """Read any party's file, with the checks that the party itself makes."""
    with _text_of(path) as text:
        task, document = _parse(text, *_FILES)
        if document.role == "client":
            return _client(task, document)
        if document.role == "collector":
            return _collector(task, document)
        return _aggregator(task, document)


def _client(task: Task, document: _Document) -> Task:
    _shaped(document.secrets, _NoSecrets)
    return task


def _collector(task: Task, document: _Document) -> CollectorConfig:
    secret = _shaped(document.secrets, _CollectorSecrets)
    return CollectorConfig(task, _token(secret.collector_token, "collector_token"))


def _aggregator(task: Task, document: _Document) -> AggregatorConfig:
    shape = _LeaderSecrets if document.role == "leader" else _HelperSecrets
    secret = _shaped(document.secrets, shape)
    key = dap.from_base64(secret.verify_key, 32, "`verify_key`")
    if not hmac.compare_digest(commit(key, task.query), task.commitment):
        raise InputError("its verify key or candidates are not those that its ID commits to")
    helper = _token(secret.helper_token, "helper_token")
    if not isinstance(secret, _LeaderSecrets):
        return AggregatorConfig(task, 1, key, helper, retired=document.retired)
    collector = _token(secret.collector_token, "collector_token")
    if (given := secret.upload_token) == []:
        raise InputError("`upload_token` is an empty list: leave it out to let anyone upload")
    listed = [given] if isinstance(given, str) else given or []
    upload = tuple(_token(token, "upload_token") for token in listed)
    if helper == collector or {helper, collector} & set(upload):
        raise InputError("each of its tokens must differ from the others")
    return AggregatorConfig(task, 0, key, helper, collector, upload, document.retired)


def load_token(path: Location) -> str:
    """Read upload-token."""
    with _text_of(path) as text:
        if "\n" in text.strip():
            raise InputError("a token's file has one line; use the task's file upload-token")
        return links.bearer_token(text, "its token")


def load_certificates(path: Location) -> str:
    """Read the certificates in a PEM file."""
    with _text_of(path, errors="replace") as text:
        return links.certificates(text)


@contextmanager
def _text_of(path: Location, errors: str = "strict") -> Iterator[str]:
    """An error in the block names the file, and the line of the setting that it speaks of."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a file's name, not a {type(path).__name__}")
    name, text = os.fsdecode(path), ""
    try:
        yield (text := reading.read_text(Path(name), errors))
    except InputError as error:
        raise _located(error, quoting.file_name(name), text) from None


def _located(error: InputError, name: str, text: str) -> InputError:
    cause = dap.printable(str(error))
    setting = re.search(r"[`']([\w-]+)[`']", cause)
    line = setting and "TOML" not in cause and reading.line_of(text, setting[1])
    place = f"line {line}: " if line else ""
    return InputError(f"{name}: {place}{quoting.conceal(cause)}")


def _parse(text: str, *roles: str) -> tuple[Task, _Document]:
    if not (table := reading.parse_toml(text)):
        raise InputError("it is empty")
    if (version := _shaped(table, _Version).format) != FORMAT:
        raise InputError(f"it has format {version}, and this release reads format {FORMAT}")
    document = _shaped(table, _Document)
    if document.role not in roles:
        known = document.role in _FILES
        whose = f"the {document.role}'s file" if known else "a file for an unknown `role`"
        raise InputError(f"this is {whose}; use {' or '.join(_FILES[r][0] for r in roles)}")
    if astray := sorted(document.query.keys() & _Document.__struct_fields__):
        raise InputError(f"`{astray[0]}` is under [query]: move it to the top of the file")
    if (document.every is None) != (document.grace is None):
        raise InputError("`every` and `grace` go together")
    task = Task(
        leader=document.leader,
        helper=document.helper,
        query=read_query(document.query),
        commitment=dap.from_base64(document.commitment, 32, "`commitment`"),
        min_batch=document.min_batch,
        max_rejected=_fraction(document.max_rejected),
        time_precision=document.time_precision,
        ca=_certificates(document.ca),
        allow_http=document.allow_http,
        leader_ca=_certificates(document.leader_ca),
        helper_ca=_certificates(document.helper_ca),
        windows=None if document.every is None else Windows(document.every, document.grace or 0),
        keep=document.keep,
        per_client=document.per_client,
    )
    if document.id != task.name:
        raise InputError("its settings do not match its ID: a task cannot be changed")
    return task, document


def _shaped(table: dict[str, Any], shape: type[T]) -> T:
    def failure(cause: str) -> InputError:
        """In the words of someone who edits the file."""
        cause = re.sub("^Object missing required field (.*)", r"\1 is missing", cause)
        cause = re.sub("^Object contains unknown field (.*)", r"\1 is not a setting", cause)
        return InputError(re.sub("^Expected `.* - at (.*)", r"\1 has the wrong type", cause))

    return convert(table, shape, failure)


def _certificates(pem: str | None) -> str | None:
    return None if pem is None else links.certificates(pem)


def _token(text: str, name: str) -> str:
    token = links.bearer_token(text, f"`{name}`")
    if len(token) < 22:
        raise InputError(f"`{name}` is too short: it needs 22 characters or more")
    return token


def _fraction(text: str) -> Fraction:
    # Not Fraction(text), which would work out an exponent of any size.
    top, slash, bottom = text.partition("/")
    try:
        return Fraction(int(top), int(bottom) if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise InputError('`max_rejected` must be a fraction such as "1/10"') from None
