"""`poplar check`, and the steps of the manual that it confirms, on servers with a CA each."""

import re
import shutil
import time

import pytest
import trustme

from poplar import Client, Collector
from poplar.errors import ProtocolError
from tests.cli.running import poplar
from tests.server.harness import HOST, ROOT, Deployment, until
from tests.server.test_host import QUERY, edit, reload

FILES = ("task.toml", "leader.toml", "helper.toml", "collector.toml")
MANUAL = (ROOT / "docs/operations.md").read_text()


class Operators:
    """Each has a CA, a certificate from it, and a folder of tasks that its server reads."""

    def __init__(self, deployment):
        self.folder, self.servers = deployment.folder, deployment.servers
        self.leader, self.helper = self.servers
        self.authorities = {server.role: trustme.CA() for server in self.servers}
        for server in self.servers:
            authority = self.authorities[server.role]
            authority.cert_pem.write_to_path(self.folder / f"{server.role}-ca.pem")
            authority.configure_trust(deployment.client_context)
            server.pem, server.paths = self.folder / f"{server.role}.pem", [self.tasks(server)]
            self.certify(server, server.role)
            self.tasks(server).mkdir()
            shutil.copy(deployment.files / f"{server.role}.toml", self.tasks(server))

    def tasks(self, server):
        return self.folder / f"{server.role}-tasks"

    def certify(self, server, by):
        issued = self.authorities[by].issue_cert(HOST)
        issued.private_key_and_cert_chain_pem.write_to_path(server.pem)

    def create(self, name, *flags, served=True):
        flags = [*flags, "--threshold=3", "--min-batch=5", "--max-bytes=1", "--stride=4"]
        for server in self.servers:
            flags += [f"--{server.role}=https://{HOST}:{server.port}"]
            flags += [f"--{server.role}-ca={self.folder}/{server.role}-ca.pem"]
        assert poplar("task", "create", self.folder / name, *flags).exit_code == 0
        for server in self.servers * served:
            self.serve(server, name)
        return self.folder / name

    def serve(self, server, name):
        served = self.tasks(server) / f"{name}.toml"
        shutil.copy(self.folder / name / f"{server.role}.toml", served)
        assert "reloaded" in reload(server)


@pytest.fixture(scope="module")
def operators(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("check"), QUERY) as deployment:
        operators = Operators(deployment)
        deployment.start()
        yield operators


def findings(path, *flags):
    """The tests that passed, and for each that failed, its cause and its remedy."""
    run = poplar("check", path, *flags)
    failed = re.findall(r"(?m)^FAILED  (.*?)  +(.*\n +to mend it +.+)", run.stdout)
    assert run.exit_code == bool(failed), run.output
    secrets = "".join(re.findall(r"(?s)\[secrets\].*?\n\n", path.read_text()))
    assert not any(secret in run.output for secret in re.findall('"(.+?)"', secrets))
    return set(re.findall(r"(?m)^ok +(.*?)  ", run.stdout)), dict(failed)


def failures(path, *flags):
    return findings(path, *flags)[1]


def test_each_role_tests_what_its_file_allows_and_changes_nothing(operators):
    task = operators.create("sound")
    kinds = ("address", "TLS", "clock", "task")
    anyone = {f"{role} {kind}" for role in ("leader", "helper") for kind in kinds}
    for name, own in {
        "task.toml": {"upload token"},
        "leader.toml": {"helper token", "collector token", "link"},
        "helper.toml": {"helper token"},
        "collector.toml": {"collector token", "link"},
    }.items():
        assert findings(task / name) == (anyone | own, {})
    status = Collector(task / "collector.toml").status()
    assert (status.account["acknowledged"], status.batches) == (0, [])


def test_a_side_without_the_task_is_named(operators):
    task = operators.create("half", served=False)
    operators.serve(operators.leader, "half")
    for name in FILES:
        ((subject, text),) = failures(task / name).items()
        assert subject == "helper task" and "add this task's helper.toml" in text
    operators.serve(operators.helper, "half")
    assert failures(task / "leader.toml") == {}


def test_servers_that_swapped_their_files_are_told(operators):
    task = operators.create("swapped", served=False)
    shutil.copy(task / "helper.toml", operators.tasks(operators.leader) / "swapped.toml")
    reload(operators.leader)
    assert "not the other side's file" in failures(task / "task.toml")["leader task"]
    (operators.tasks(operators.leader) / "swapped.toml").unlink()


def test_a_server_that_is_away_is_named(tmp_path):
    with Deployment(tmp_path, QUERY) as away:
        failed = failures(away.files / "leader.toml")
    assert set(failed) == {"leader address", "helper address"}
    assert f"port {away.helper.port} leads to it" in failed["helper address"]


@pytest.mark.slow
def test_a_server_without_tls_is_named(tmp_path):
    with Deployment(tmp_path, QUERY) as plain:
        plain.leader.pem = None
        plain.leader.start()
        assert "--tls-cert" in failures(plain.files / "task.toml")["leader TLS"]


def test_neither_operators_ca_vouches_for_the_others_server_on_any_link(operators):
    task, (leader, helper) = operators.create("vouching"), operators.servers
    collector = Collector(task / "collector.toml", timeout=0)
    for server, other in (leader, helper), (helper, leader):
        operators.certify(server, by=other.role)
        try:
            assert "would not trust the new certificate" in reload(server)
            assert failures(task / "task.toml") == {}
            server.stop()  # which ends the leader's open connections too
            server.start()
            if server is helper:
                until(lambda: "is not trusted" in (collector.status().helper_error or ""))
            else:
                with pytest.raises(ProtocolError, match="certificate of the leader"):
                    collector.status()
            with pytest.raises(ProtocolError, match=f"certificate of the {server.role}"):
                Client(task / "task.toml").submit("a")
            for name in FILES:
                ((subject, text),) = failures(task / name).items()
                assert subject == f"{server.role} TLS" and f"`{server.role}_ca`" in text
        finally:
            operators.certify(server, by=server.role)
            reload(server)
    Client(task / "task.toml").submit_many(["a"] * 5)
    assert collector.collect().counts == {"a": 5}


def test_a_token_that_only_one_side_has_changed_is_found(operators):
    task = operators.create("tokens")

    def change(path, role):
        text = re.sub(f'({role}_token = ").*"', rf'\g<1>{role * 5}"', path.read_text())
        path.write_text(text)

    change(task / "helper.toml", "helper")
    change(task / "collector.toml", "collector")
    assert set(failures(task / "helper.toml")) == {"helper token"}
    assert set(failures(task / "collector.toml")) == {"collector token"}
    operators.serve(operators.helper, "tokens")
    assert set(failures(task / "leader.toml")) == {"helper token", "link"}
    for role in "helper", "collector":
        change(task / "leader.toml", role)
    operators.serve(operators.leader, "tokens")
    assert [failures(task / name) for name in FILES] == [{}] * 4


@pytest.mark.parametrize(("wrong", "word"), [(-600, "ahead of"), (600, "behind")])
def test_a_wrong_clock_is_found(operators, monkeypatch, wrong, word):
    task, right = operators.create(f"clock{wrong}"), time.time
    monkeypatch.setattr(time, "time", lambda: right() + wrong)
    failed = failures(task / "task.toml")
    assert set(failed) == {"leader clock", "helper clock"}
    assert re.match(f"(59.|600) s {word} this machine's", failed["leader clock"])


def manual_line(start):
    (line,) = re.findall(f"(?m)^ *({start}.*)", MANUAL)
    return line


def test_an_upload_token_is_replaced_as_the_manual_says(operators):
    task = operators.create("uploads", "--upload-token")
    old, new = (task / "upload-token").read_text().strip(), "n" * 43
    (task / "new-token").write_text(new)

    def accepted():
        flags = (f"--token-file={task / name}" for name in ("upload-token", "new-token"))
        return [not failures(task / "task.toml", flag) for flag in flags]

    assert "--token-file" in failures(task / "task.toml")["upload token"]
    assert accepted() == [True, False]
    both = manual_line("upload_token = ").replace("OLD", old).replace("NEW", new)
    edit(task / "leader.toml", f'upload_token = "{old}"', both)
    assert set(failures(task / "leader.toml")) == {"upload token 2"}
    operators.serve(operators.leader, "uploads")
    for token in old, new:
        Client(task / "task.toml", token=token).submit_many(["a"] * 3)
    edit(task / "leader.toml", f'"{old}", ', "")
    operators.serve(operators.leader, "uploads")
    assert accepted() == [False, True]
    assert Collector(task / "collector.toml").collect().counts == {"a": 6}


def test_a_task_is_retired_as_the_manual_says(operators):
    task = operators.create("retiring")
    client, collector = Client(task / "task.toml"), Collector(task / "collector.toml")
    client.submit_many(["a"] * 5)
    path, line = task / "leader.toml", manual_line("retired = ")
    text = path.read_text()
    path.write_text(f"{text}{line}\n")
    assert "move it to the top" in poplar("check", path).stderr
    path.write_text(f"{line}\n{text}")
    operators.serve(operators.leader, "retiring")
    with pytest.raises(ProtocolError, match="retired"):
        client.submit("a")
    assert "the task is retired" in poplar("check", task / "collector.toml").stdout
    assert "out of leader.toml" in failures(task / "task.toml")["uploads"]
    assert collector.collect().counts == collector.history()[0].counts == {"a": 5}
    edit(task / "helper.toml", "format = 1", f"format = 1\n{line}")
    operators.serve(operators.helper, "retiring")
    assert "out of helper.toml" in failures(task / "leader.toml")["link"]
    for server in operators.servers:
        (operators.tasks(server) / "retiring.toml").unlink()
        reload(server)
    assert set(failures(task / "task.toml")) == {"leader task", "helper task"}


@pytest.mark.slow
def test_a_helper_on_another_data_folder_is_found(operators):
    task, helper = operators.create("moved"), operators.helper
    Client(task / "task.toml").submit("a")
    until(lambda: not Collector(task / "collector.toml").status().unforwarded)
    helper.stop()
    own, helper.data = helper.data, operators.folder / "empty"
    try:
        helper.start()
        ((subject, text),) = failures(task / "collector.toml").items()
        assert subject == "link" and "if that is lost, make a new task" in text
    finally:
        helper.stop()
        helper.data = own
        helper.start()
    assert failures(task / "collector.toml") == {}
