"""One small task of each kind that the release can make, and what its clients hold."""

from dataclasses import dataclass

from tests.release.deployment import Deployment, counts

CANDIDATES = ["ash", "oak", "yew"]


@dataclass(frozen=True)
class Sample:
    flags: str
    held: dict[str, int]
    found: dict[str, int]

    def deploy(self, folder, release, **options):
        (folder / "candidates.txt").write_text("\n".join(CANDIDATES))
        return Deployment(folder, release, f"--min-batch 10 {self.flags}", **options)

    def check(self, result):
        assert (result["reports"], result["rejected"]) == (sum(self.held.values()), 0)
        assert (result["privacy"] is not None) == ("--epsilon" in self.flags)
        error = result["privacy"]["error"] if result["privacy"] else 0
        assert counts(result).keys() == self.found.keys()
        assert all(abs(n - self.found[value]) <= error for value, n in counts(result).items())


_TREES, _LONG = {"oak": 9, "élm": 5, "ash": 1}, "a long way from the root " * 3 + "to here"
_NOISE = "--epsilon 8 --delta 1e-12"
SAMPLES = {
    "plain": Sample("--threshold 20% --max-bytes 6", _TREES, {"oak": 9, "élm": 5}),
    "noisy": Sample(
        f"--threshold 100 --max-bytes 3 --stride 2 {_NOISE}",
        {"oak": 200, "elm": 170, "ash": 1},
        {"oak": 200, "elm": 170},
    ),
    "histogram": Sample("--candidates candidates.txt", _TREES, {"oak": 9, "ash": 1, "yew": 0}),
    "noisy histogram": Sample(
        f"--candidates candidates.txt --noise laplace {_NOISE}",
        {"oak": 60, "elm": 5, "ash": 30},
        {"oak": 60, "ash": 30, "yew": 0},
    ),
    "payload": Sample(
        "--threshold 4 --long-strings payload --max-bytes 100 --stride 4",
        {_LONG: 8, "oak": 4, "ash": 1},
        {_LONG: 8, "oak": 4},
    ),
    "coded": Sample(
        "--threshold 150 --long-strings coded --max-bytes 17 --stride 4",
        {"not a long string": 160, "ash": 1},
        {"not a long string": 160},
    ),
    "domain": Sample(
        "--threshold 4 --encoding domain --max-bytes 9 --stride 3",
        {"oak.test": 8, "a.test": 4, "b.test": 1},
        {"oak.test": 8, "a.test": 4},
    ),
}
