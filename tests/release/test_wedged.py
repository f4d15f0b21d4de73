"""A task that the release has wedged collects again after an upgrade, and accounts for it all."""

import shutil

from tests.release import wedges
from tests.release.deployment import ROLES, Deployment, counts

UPGRADES = {"both": ROLES, "the leader alone": ("leader",)}


def upgrades(deployment, release, ours):
    """Starts the servers on the wedged data folders once for each upgrade, which it names."""
    wedged = deployment.folder / "wedged"
    wedged.mkdir()
    for role in ROLES:
        deployment.kill(role)
        shutil.move(deployment.folder / role, wedged / role)
    for name, upgraded in UPGRADES.items():
        for role in ROLES:
            deployment.kill(role)
            shutil.rmtree(deployment.folder / role, ignore_errors=True)
            shutil.copytree(wedged / role, deployment.folder / role)
        deployment.serve(**{role: ours if role in upgraded else release for role in ROLES})
        yield name


def check_account(deployment, ours, acknowledged, **expected):
    account = deployment.status(ours)["account"]
    assert {name: n for name, n in account.items() if n} == {
        "acknowledged": acknowledged,
        **expected,
    }


def test_after_a_clock_was_ahead(release, ours, tmp_path):
    with Deployment(tmp_path, release, wedges.PLAIN, relay=True) as deployment:
        wedges.clock_ahead(deployment, release)
        for upgrade in upgrades(deployment, release, ours):
            result = deployment.collect(ours)
            assert counts(result) == {"oak": 12, "elm": 7}, upgrade
            # Our helper leaves clocks to the leader. The released one still refuses that report.
            fates = {"counted": 20} if upgrade == "both" else {"counted": 19, "dropped": 1}
            check_account(deployment, ours, 20, **fates)


def test_after_a_closing_answer_was_cut_short(release, ours, tmp_path):
    with Deployment(tmp_path, release, wedges.PLAIN, relay=True) as deployment:
        wedges.closing_cut_short(deployment, release)
        for upgrade in upgrades(deployment, release, ours):
            results = [counts(deployment.collect(ours)) for _ in range(2)]
            assert results == [{"elm": 10}, {"oak": 12}], upgrade
            check_account(deployment, ours, 22, counted=22)


def test_after_an_answer_was_lost_as_the_disk_filled(release, ours, tmp_path):
    with Deployment(tmp_path, release, wedges.PLAIN, relay=True) as deployment:
        switch = tmp_path / "disk full"
        wedges.answer_lost_as_disk_filled(deployment, release, switch)
        versions = [wedges.prone(each, wedges.DISK_FULL, switch) for each in (release, ours)]
        for upgrade in upgrades(deployment, *versions):
            assert counts(deployment.collect(ours)) == {"oak": 12, "elm": 4}, upgrade
            switch.unlink()
            assert counts(deployment.collect(ours)) == {"ash": 10}, upgrade
            check_account(deployment, ours, 26, counted=26)
            switch.touch()


def test_after_too_many_reports_came(release, ours, tmp_path):
    with Deployment(tmp_path, release, wedges.NOISY, relay=True) as deployment:
        wedges.too_many_reports(deployment, release)
        for upgrade in upgrades(deployment, release, ours):
            flags, rest = [], "waiting"
            if upgrade == "the leader alone":
                # The released helper drops the reports that a batch leaves, so that needs consent.
                held = ours.run("collect", deployment.collector, status=1).stderr
                assert "--accept-dropped" in held
                flags, rest = ["--accept-dropped"], "dropped"
            result = deployment.collect(ours, *flags)
            size = result["reports"]
            assert 150 <= size < 300
            assert abs(counts(result)["a"] - size) <= result["privacy"]["error"]
            check_account(deployment, ours, 300, counted=size, **{rest: 300 - size})
