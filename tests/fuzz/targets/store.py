"""A server's data folder, and the list of reports with which a batch is closed in it."""

import shutil
import tempfile
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

from poplar.errors import PoplarError
from poplar.protocol.closing import LABEL_SIZE
from poplar.protocol.roles import Helper, Leader
from poplar.server.helper import HelperServer
from poplar.server.service import Service, Shared
from poplar.server.workers import LocalWorkers
from poplar.store.database import Database
from poplar.store.owner import ROLES
from poplar.store.store import Store
from poplar.task.files import load_aggregator
from poplar.task.opening import Accepted
from tests.fuzz.support import HERE, Input

SAMPLE = HERE.parent / "store" / "stores" / "1"
CONFIGS = {name: load_aggregator(SAMPLE / f"{name}.toml") for name in ROLES}
NEW = [bytes([n]) * LABEL_SIZE for n in range(5)]  # the labels of reports that the helper gets


def opened(folder, name):
    return closing(Store(folder, CONFIGS[name].task, ROLES.index(name)))


@contextmanager
def written(files):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content)
        yield folder


def files_in(folder):
    paths = sorted(path for path in folder.rglob("*") if path.is_file() and path.name != "lock")
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def everything(store, names):
    """All that a server can read from its store."""
    labels = store.labels(0, store.count)
    ids = [labels[at : at + 16] for at in range(0, len(labels), LABEL_SIZE)]
    source = store.source(store.current)
    rows = [*source.read(0, len(source))]
    if store._outbox and store.forwarded < store.count:
        rows += store.outgoing(store.forwarded, store.count)
    return (
        (store.old_key, store.count, store.forwarded, store.batches, labels),
        [store.any_used([report_id]) for report_id in ids],
        [part.tobytes() for part in rows],
        [store._database.get(name) for name in names],
    )


@cache
def sample(name, stopped):
    """The files as a kill or a clean stop left them, their entries, and what they must read as."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = shutil.copytree(SAMPLE / name, Path(temporary, name))
        with opened(folder, name) as store:
            entries = dict(store._database._sql.execute("SELECT name, value FROM entries"))
            expected = everything(store, entries)
        return files_in(folder if stopped else SAMPLE / name), entries, expected


def damaged_file(data):
    """Damage to any one file is named, or changes nothing that is read."""
    name = data.pick(ROLES)
    files, entries, expected = sample(name, data.pick((False, True)))
    files = dict(files)
    path = data.pick(list(files))
    if not data:
        del files[path]
    while data:
        files[path] = data.spoil(files[path])
    with written(files) as folder:
        try:
            with opened(folder, name) as store:
                assert everything(store, entries) == expected
        except PoplarError as error:
            assert str(folder) in str(error)


def rewritten_entry(data):
    """Past the checksums: an entry that makes no sense, the journal's too, is a clear error."""
    name = data.pick(ROLES)
    (files, entries, _), config = sample(name, True), CONFIGS[name]
    key = data.pick(sorted(entries))
    with written(files) as folder:
        with closing(Database(folder)) as database:
            database.write({key: data.spoil(entries[key])})
        with suppress(PoplarError), opened(folder, name) as store:
            shared = Shared(LocalWorkers(1, None), None)
            with closing(
                Service(config, store, shared, (Leader, Helper)[config.agg_id])
            ) as service:
                everything(store, entries)
                role = service.resume(store.current)
                if name == "leader":
                    role.request()
                    role.work()


def closing_list(data):
    """The helper's batch is just the listed reports that it holds, in order, or nothing changes."""
    body, config = data.rest(), CONFIGS["helper"]
    protocol = 2 if len(body) % LABEL_SIZE == 16 else 1
    shares = bytes(config.task.scheme.public_share_size), bytes(config.task.scheme.input_share_size)
    with written(sample("helper", True)[0]) as folder, opened(folder, "helper") as store:
        store.append([Accepted(label, *shares, b"") for label in NEW], 14)
        before, server = store.batches, HelperServer(config, store, Shared(None, None))
        with closing(server.service):
            try:
                bitmap = server.agree(protocol, 3, body)
            except PoplarError:
                assert store.batches == before
                return
        listed = [body[at : at + LABEL_SIZE] for at in range(8 * protocol, len(body), LABEL_SIZE)]
        assert bitmap[protocol - 1 :] == np.packbits([label in NEW for label in listed]).tobytes()
        if protocol == 2 and not bitmap[0]:
            assert store.batches == before
            return
        ids = [label[:16] for label in listed if label in NEW]
        source = store.source(store.current)
        assert source.read(0, len(source))[0].tobytes() == b"".join(ids)
        assert len(set(ids)) == len(ids) >= config.task.min_batch


def check(data):
    data = Input(data)
    data.pick((damaged_file, rewritten_entry, closing_list))(data)


def seeds():
    for role, name in enumerate(ROLES):
        for stopped in (False, True):
            for number, content in enumerate(sample(name, stopped)[0].values()):
                start, end = bytes([0, role, stopped, number]), (len(content) - 9).to_bytes(3)
                yield from (start, start + b"\0" + end + b"\1\1")
    for number in range(len(sample("leader", True)[1])):
        yield bytes([1, 0, number, 0, 0, 0, 7, 1, 1])
    for header in ((14).to_bytes(8), (14).to_bytes(8) + (5).to_bytes(8)):
        yield b"\2" + header + b"".join([NEW[3], b"x" * LABEL_SIZE, *NEW[:3]])
