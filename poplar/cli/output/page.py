"""A result as one web page, with no script and nothing to fetch."""

import os
from pathlib import Path

import jinja2

from poplar.cli import text
from poplar.cli.output import outline, summary, tiles
from poplar.errors import PoplarError
from poplar.queries import kinds
from poplar.queries.result import Result


def write_page(result: Result, path: Path, one_machine: bool) -> None:
    page = render(
        "page.html",
        result=result,
        rows=outline.lines(result),
        map=tiles.draw(result),
        title=kinds.title(result.threshold, result.long_strings),
        explanation=kinds.explain(result.threshold, result.long_strings),
        sentences=summary.sentences(result),
        warnings=summary.warnings(result),
        one_machine=one_machine,
    )
    write(page, path)


def write(html: str, path: Path) -> None:
    """Write the whole page or, if interrupted, leave things as they were."""
    page = html.encode()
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


def render(template: str, **values: object) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("poplar.cli.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {
        "literal": text.literal,
        "number": "{:,}".format,
        "plural": text.plural,
        "shorten": text.shorten,
        "visible": text.visible,
    }
    return templates.get_template(template).render(values)
