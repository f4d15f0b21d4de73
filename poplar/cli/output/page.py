"""A result as one web page, with no script and nothing to fetch."""

import os
from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from poplar.cli.output import summary
from poplar.cli.text import literal, plural, shorten, visible
from poplar.errors import PoplarError

if TYPE_CHECKING:
    from poplar.queries.result import Result
    from poplar.queries.steps import Hit, LevelSummary

_SHOWN = 80
_LONG_STRINGS = {
    "payload": "The prefixes are of each string's hash, and then of a random tag. For each heavy "
    "hash, the aggregators opened the payloads of a few reports.",
    "coded": "The prefixes are of each string's hash, and then of one symbol of the coded string.",
}
_STYLE = """
:root { color-scheme: light dark; --ink: #1c2321; --soft: #5b6662; --paper: #fff; --rule: #dfe4e2;
  --bar: #3f9b6e; --pale: #bcdfcd; --mark: #c2410c; --band: #f59e0b40; }
@media (prefers-color-scheme: dark) { :root { --ink: #e6ebe9; --soft: #9aa7a2; --paper: #141817;
  --rule: #2e3633; --bar: #3f9b6e; --pale: #27503c; --mark: #fb923c; } }
body { font: 15px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--paper);
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; print-color-adjust: exact; }
h1 { margin: 0 0 .5rem; } h2 { margin: 2.2rem 0 .4rem; font-size: 1.15rem; }
p { margin: .3rem 0; } .soft { color: var(--soft); } summary { cursor: pointer; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th { color: var(--soft); font-weight: 500; border-bottom: 1px solid var(--rule); }
th, td { padding: 0 .5rem; text-align: right; white-space: nowrap; }
.hits { width: 100%; } .hits th:is(:nth-child(2), :nth-child(3)) { width: 1%; }
.hits tr:hover td { background: #8881; }
.hits :is(th, td):first-child { text-align: left; white-space: normal; padding-left: 0; }
code { font: 13px/1.9 ui-monospace, monospace; white-space: pre-wrap; overflow-wrap: anywhere; }
td:has(code) { overflow: hidden; } em { color: var(--mark); font-size: .85rem; }
.plot { width: 36%; padding: 0; position: relative; } .plot i { position: absolute; }
@media (min-width: 50rem) { .plot { width: var(--plot); } }
.plot .bar { top: calc(50% - 7px); height: 14px; } .plot .error { top: calc(50% - 4px); }
.plot :is(.band, .line) { top: 0; bottom: 0; }
.bar { background: var(--bar); } .pale { background: var(--pale); }
.band { background: var(--band); }
.line { border-left: 2px solid var(--mark); }
.error { height: 8px; border: solid var(--ink); border-width: 0 1px; box-sizing: border-box;
  background: linear-gradient(var(--ink), var(--ink)) center / 100% 1px no-repeat; }
.key { color: var(--soft); font-size: .85rem; margin: .8rem 0 .4rem; }
.key span { margin-right: 1.2rem; white-space: nowrap; display: inline-block; }
.key i { display: inline-block; width: 16px; height: 10px; margin-right: .4rem; }
.key .line { width: 0; }
svg { display: block; width: 100%; height: 11rem; border: solid var(--rule); border-width: 1px 0; }
svg .pale { fill: var(--pale); } svg .bar { fill: var(--bar); }
.axis { display: flex; justify-content: space-between; color: var(--soft); font-size: .85rem; }
"""


def write_page(result: "Result", path: Path, one_machine: bool) -> None:
    """Write the whole page or, if interrupted, leave things as they were."""
    page = "\n".join(_page(result, one_machine)).encode()
    target = path.resolve()
    draft = target.with_name(f".poplar-{os.getpid()}.html")
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(page)
            return
        try:
            draft.write_bytes(page)
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise PoplarError(f"cannot write {path}: {error.strerror}") from None


def _page(result: "Result", one_machine: bool) -> Iterator[str]:
    title = "Subset histogram" if result.threshold is None else "Heavy hitters"
    yield '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">'
    yield (
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
    )
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>{title} - Poplar</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>"
    found, *details = (escape(visible(line)) for line in summary.sentences(result))
    yield f'<p>{found}</p>\n<p class="soft">{"<br>".join(details)}</p>'
    for warning in summary.warnings(result):
        yield f"<p><em>{escape(warning)}</em></p>"
    if one_machine:
        yield "<p><em>One machine played every part in this run, so it gave no privacy.</em></p>"
    if result.hits:
        yield from _chart(result)
    yield from _learned(result)
    yield "</html>\n"


def _key(*entries: tuple[str, str]) -> str:
    items = "".join(f'<span><i class="{kind}"></i>{label}</span>' for kind, label in entries)
    return f'<p class="key">{items}</p>'


def _value(hit: "Hit") -> str:
    whole = literal(hit.value)
    cell = f"<code><bdi>{escape(whole)}</bdi></code>"
    if len(whole) > _SHOWN:
        short = f"<code><bdi>{escape(shorten(whole, _SHOWN - 20))}</bdi></code>"
        cell = f"<details><summary>{short}</summary>{cell}</details>"
    return f"{cell} <em>{escape(hit.problem)}</em>" if hit.problem else cell


def _chart(result: "Result") -> Iterator[str]:
    noise = result.guarantee or {}
    error = noise.get("error", 0)
    greatest = max(1, *(hit.count + error for hit in result.hits))

    def span(kind: str, start: int, end: int) -> str:
        left, right = (100 * min(1, max(0, count / greatest)) for count in (start, end))
        return f'<i class="{kind}" style="left:{left:.2f}%;width:{right - left:.2f}%"></i>'

    key, behind, before = [("bar", "Clients")], "", ""
    if result.threshold is not None:
        key.append(("line", f"Threshold: {result.threshold:,}"))
        before = span("line", result.threshold, result.threshold)
    if "band" in noise:
        low, high = noise["band"]
        key.append(("band", f"May or may not be found: {low:,} to {high:,}"))
        behind = span("band", low, high)
    if error:
        key.append(("error", f"Error bound: ±{error:,}"))
    yield f"<h2>Results</h2>{_key(*key)}"
    # The bars take the room that short values leave, which is about 1% for each character.
    plot = max(36, 75 - max(len(hit.value) for hit in result.hits))
    yield f'<table class="hits" style="--plot:{plot}%">'
    yield '<thead><tr><th>Value<th>Count<th>Share<th class="plot"><tbody>'
    for hit in result.hits:
        whisker = span("error", hit.count - error, hit.count + error) if error else ""
        yield (
            f"<tr><td>{_value(hit)}<td>{hit.count:,}<td>{summary.share(hit.count, result)}"
            f'<td class="plot">{span("bar", 0, hit.count)}{behind}{before}{whisker}'
        )
    yield "</table>"


def _learned(result: "Result") -> Iterator[str]:
    levels = result.levels
    counts = "noised count" if result.guarantee else "exact count"
    above = "above the error bound" if result.guarantee else "above zero"
    yield "<h2>What the aggregators learned</h2>"
    yield (
        f"<p>Both learned that there were {plural(result.reports, 'report')}, and which of them "
        f"failed verification ({result.rejected:,}).</p>"
    )
    if result.threshold is None:
        yield f"<p>They learned the {counts} of each candidate, and of no other string.</p>"
        return
    if not levels:
        return
    seen = sum(level.candidates for level in levels)
    occupied = sum(level.occupied for level in levels)
    yield (
        f"<p>On {plural(len(levels), 'level')} of the prefix tree they learned "
        f"{plural(seen, counts)}, of which {occupied:,} were {above}. Those include the counts "
        "of prefixes that fell short of the threshold, which the results do not show.</p>"
    )
    if result.long_strings:
        yield f"<p>{_LONG_STRINGS.get(result.long_strings, '')}</p>"
    widest = max(1, *(level.candidates for level in levels))

    def area(kind: str, height: Callable[["LevelSummary"], int]) -> str:
        steps = "".join(f"V{widest - height(level)}h1" for level in levels)
        return f'<path class="{kind}" d="M0 {widest}{steps}V{widest}z"/>'

    yield _key(
        ("pale", f"Prefixes counted: up to {widest:,} on a level"), ("bar", above.capitalize())
    )
    yield (
        f'<svg viewBox="0 0 {len(levels)} {widest}" preserveAspectRatio="none" role="img" '
        'aria-label="Prefixes counted on each level">'
        f"{area('pale', lambda level: level.candidates)}{area('bar', lambda level: level.occupied)}"
        f'</svg><div class="axis"><span>Level {levels[0].level:,}</span>'
        f"<span>Level {levels[-1].level:,}</span></div>"
    )
    yield "<details><summary>Every level</summary><table><thead>"
    yield f"<tr><th>Level<th>Prefixes counted<th>{above.capitalize()}<th>Valid reports<tbody>"
    for level in levels:
        yield (
            f"<tr><td>{level.level:,}<td>{level.candidates:,}<td>{level.occupied:,}"
            f"<td>{level.live:,}"
        )
    yield "</table></details>"
