"""`poplar check` against servers of the release."""

import re

from tests.cli.running import poplar
from tests.release.deployment import Deployment


def test_check_passes_released_servers_and_still_finds_their_faults(release, tmp_path):
    with Deployment(tmp_path, release, "--threshold 10 --upload-token") as deployment:
        deployment.serve(leader=release, helper=release)
        path = tmp_path / "task/leader.toml"
        run = poplar("check", path)
        assert (run.exit_code, run.stdout.count("\n")) == (0, 12), run.output
        path.write_text(re.sub('_token = "', '_token = "x', path.read_text()))
        failed = re.findall(r"FAILED +(\w+) token .*\n.*SIGHUP", poplar("check", path).stdout)
        assert failed == ["collector", "upload", "helper"]
