"""Every Python block of the README and the docs runs, each page from top to bottom."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
import torch
import torchsde

import torchsde_conformal as tc

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_runs_without_an_error_or_a_warning(page, as_a_new_user):
    text, namespace = page.read_text("utf-8"), {"__name__": page.stem}
    for block in BLOCK.finditer(text):
        # Leading newlines make a traceback point at the page's own line.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, page, "exec"), namespace)
    assert {"tc", "derive"} & namespace.keys()


def test_the_blocks_are_found():
    assert {"README.md", "calculators.md", "training.md"} <= {page.name for page in PAGES}


@pytest.mark.parametrize("name", tc.__all__)
def test_a_public_name_is_in_the_reference_and_its_examples_run(name, as_a_new_user):
    public = getattr(tc, name)
    assert f"torchsde_conformal.{name}\n" in (ROOT / "docs/api.md").read_text("utf-8")
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    imported = {"torch": torch, "torchsde": torchsde, "tc": tc}
    for test in doctest.DocTestFinder().find(public, name, extraglobs=imported):
        runner.run(test)
    assert runner.failures == 0
    if inspect.isfunction(public):
        assert runner.tries > 0
        assert all(
            f"{x}:" in public.__doc__ for x in [*inspect.signature(public).parameters, "Returns"]
        )
