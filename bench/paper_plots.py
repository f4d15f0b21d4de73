"""One plot for each part of bench/paper.py."""

from pathlib import Path

from bench.figures import OURS, THEIRS, THIRD, figure


def _column(rows: list[dict], name: str, scale: float = 1) -> list[float]:
    return [row[name] * scale for row in rows]


def _log_axes(axis, ticks: list[float], **labels: str) -> None:
    axis.set(xscale="log", yscale="log", **labels)
    axis.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.yaxis.set_major_formatter(lambda y, _: f"{y:,.0f}" if y >= 1 else f"{y:g}")
    axis.minorticks_off()


def client(rows: list[dict], path: Path, machine: str) -> None:
    bits = _column(rows, "bits")
    schemes = (
        ("count_min", "Count-min sketches", THIRD, "^-"),
        ("per_level", "One plain DPF per level", THEIRS, "s-"),
        ("incremental", "Incremental DPF (Poplar)", OURS, "o-"),
    )
    panels = (("us", 1, "Client time", "µs"), ("bytes", 1e-3, "Report size", "kB"))
    note = "Before encryption, in bulk. The baselines' sizes leave out their sketch material."
    with figure(path, 2, machine, note) as axes:
        for axis, (suffix, scale, title, unit) in zip(axes, panels, strict=True):
            for name, label, colour, style in schemes:
                values = _column(rows, f"{name}_{suffix}", scale)
                axis.plot(bits, values, style, color=colour, label=label)
            _log_axes(axis, bits, title=title, xlabel="String length (bits)", ylabel=unit)
        axes[1].legend(loc="center left", bbox_to_anchor=(1, 0.5))


def traffic(rows: list[dict], path: Path, machine: str) -> None:
    bits = _column(rows, "bits")
    lines = (
        ("per_level_total_bytes_computed", "One plain DPF per level (computed)", THEIRS, "s-"),
        ("total_bytes", "Poplar: upload, forwarding, collection", OURS, "o-"),
        ("collect_bytes", "Poplar: collection alone", OURS, "o--"),
    )
    note = f"{rows[0]['clients']:,} clients, Zipf 1.03 over 10,000 strings, threshold 0.1%"
    with figure(path, 1, note) as (axis,):
        for name, label, colour, style in lines:
            axis.plot(bits, _column(rows, name, 1e-3), style, color=colour, label=label)
        title = "Traffic per client at the leader"
        _log_axes(axis, bits, title=title, xlabel="String length (bits)", ylabel="kB, in and out")
        axis.legend()


def table(rows: list[dict], path: Path, machine: str) -> None:
    series = (
        ("paper_seconds", "The paper (its figures; 2 servers of 32 virtual cores)", THEIRS, -0.2),
        ("seconds", "Poplar (both servers on one machine)", OURS, 0.2),
    )
    note = f"256 bits, threshold 0.1%, 62 ms round trip, threads per server: {rows[0]['threads']}"
    with figure(path, 1, machine, note) as (axis,):
        for name, label, colour, offset in series:
            if known := {n + offset: row[name] for n, row in enumerate(rows) if row[name]}:
                bars = axis.bar(list(known), list(known.values()), 0.4, color=colour, label=label)
                axis.bar_label(bars, fmt="{:,.0f} s", padding=2)
        axis.set_xticks(range(len(rows)), [f"{row['clients']:,}" for row in rows])
        axis.set(title="Time to collect", xlabel="Clients", ylabel="Seconds")
        axis.margins(y=0.25)
        axis.grid(False, axis="x")
        axis.legend(loc="upper left")


def budget(rows: list[dict], path: Path, machine: str) -> None:
    noises = (("laplace", "Laplace (the paper)", THEIRS), ("gaussian", "Gaussian (default)", OURS))
    errors = sorted({row["error_percent"] for row in rows})
    note = "256 bits, threshold 1%, δ = 2⁻⁴⁰. The error is a share of the threshold."
    with figure(path, 1, note) as (axis,):
        for noise, label, colour in noises:
            for error, style in zip(errors, (":", "-", "--"), strict=True):
                some = [row for row in rows if row["error_percent"] == error]
                points = _column(some, "epsilon"), _column(some, f"{noise}_clients", 1e-6)
                axis.plot(*points, style, color=colour, label=f"{label}, {error}%")
        labels = {"xlabel": "Privacy budget ε", "ylabel": "Clients (millions)"}
        _log_axes(axis, [0.1, 0.3, 1, 3, 10], title="Clients needed", **labels)
        axis.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8)
