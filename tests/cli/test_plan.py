from tests.cli.running import document, poplar


def test_laplace_alone_gives_the_papers_example():
    run = poplar("plan", "--clients", 50_000_000, "--threshold", "1%", "--noise", "laplace")
    for figure in ("256 bits", "epsilon 1.22, delta 2^-40", "epsilon 0.001", "within 60,000"):
        assert figure in run.stdout
    assert "440,000 to 560,000" in run.stdout


def test_the_default_noise_needs_under_a_million_clients_for_the_papers_accuracy():
    flags = "--clients 1000000 --threshold 1% --epsilon 1.22 --delta 2^-40"
    noise = document("plan", *flags.split())["cost"]["noise"]
    assert noise["kind"] == "gaussian"
    assert noise["fewest_clients"] < noise["accurate_clients"] < 1_000_000
    assert (
        f"{noise['accurate_clients']:,} for an error under" in poplar("plan", *flags.split()).stdout
    )


def test_too_few_clients_are_told_how_many_would_do():
    run = poplar("plan", "--clients", 500, "--threshold", "1%", "--epsilon", 1, "--delta", 1e-9)
    assert run.exit_code == 0
    assert "would be refused" in run.stdout and "reports would do" in run.stdout


def test_the_plan_shows_every_cost_and_the_trade_of_strides():
    text = poplar("plan", "--clients", 1000, "--threshold", 50, "--bits", 60, "--stride", 3).stdout
    assert text.startswith("1,000 clients, 60 bits, threshold 50\n")
    labels = {line.split()[0] for line in text.splitlines() if line}
    assert {"report", "collecting", "memory", "disk", "time"} <= labels
    assert [line.split()[0] for line in text.splitlines()[-5:]] == ["--stride", "1", "2", "3", "4"]


def test_a_histogram_can_be_planned():
    run = poplar("plan", "--clients", 1000, "--candidates", "-", stdin="oak\nash\n")
    assert run.stdout.startswith("1,000 clients, 256 bits, subset histogram\n")
    assert "--stride" not in run.stdout
