"""Every example and every snippet of the manual runs."""

import re
import runpy

import matplotlib.pyplot as plt
import pytest

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs/examples").glob("*.py")), ids=lambda p: p.stem
)
def test_example(script, capsys, tmp_path, monkeypatch):
    assert f"examples/{script.name}" in (ROOT / "docs" / "gallery.md").read_text()
    assert "\nassert " in script.read_text(), "an example checks its own answer"
    if "\nimport jax" in script.read_text():
        pytest.importorskip("jax")  # `make docs` runs these.
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.extend(plt.get_fignums()))
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert shown, "an example shows a picture, which is its thumbnail"
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_page(page, tmp_path, monkeypatch):
    from proxpgd.operators.registry import _classes

    text, registered = page.read_text(), set(_classes)
    for library in re.findall(
        r"^(?:import|from) (torch|jax|dask|copt|pylops|pyproximal|pandas)", text, re.M
    ):
        pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    try:
        exec(compile("\n".join(SNIPPET.findall(text)), page.name, "exec"), {"__name__": "__main__"})
    finally:
        for name in set(_classes) - registered:
            del _classes[name]
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", SNIPPET.sub("", text)):
        assert (page.parent / target).exists(), f"broken link to {target}"


def test_the_operator_table_is_current():
    table = runpy.run_path(ROOT / "docs" / "operator_table.py")
    assert table["PAGE"].read_text(encoding="utf-8") == table["render"](), "run operator_table.py"
