"""Chromium has its own parser of URLs and its own arithmetic, and must still make Python's rows."""

import json
import subprocess

from poplar.errors import InputError
from poplar.queries.encodings import ENCODINGS
from tests.js.awkward import AWKWARD
from tests.js.harness import PACKAGE, chromium

ROWS = """(given) => JSON.parse(given).map(([name, value]) => {
  const { canonical, size, pack } = encodings.ENCODINGS[name];
  try {
    return [...pack(canonical(value), size(canonical(value)) + 1)];
  } catch (error) {
    return error.message;
  }
})"""


def in_python(name, value):
    encoding = ENCODINGS[name]
    try:
        value = encoding.canonical(value)
    except InputError as error:
        return str(error)
    return encoding.pack([value], encoding.size(value) + 1)[0].tolist()


def test_chromium_makes_the_rows_that_python_makes_or_gives_the_same_reason(tmp_path):
    cases = [(name, value) for name, values in AWKWARD.items() for value in values]
    bundle = ["npx", "esbuild", "--bundle", "--global-name=encodings", "lib/encodings/index.js"]
    with chromium(tmp_path) as browser:
        page = browser.new_page()
        page.add_script_tag(content=subprocess.check_output(bundle, cwd=PACKAGE, text=True))
        rows = page.evaluate(ROWS, json.dumps(cases))
    assert dict(zip(cases, rows, strict=True)) == {case: in_python(*case) for case in cases}
