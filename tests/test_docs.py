import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import subbeam
from subbeam.core.settings import Settings

CHECKOUT = Path(__file__).resolve().parents[1]
PAGES = sorted(CHECKOUT.glob("docs/*.md"))
README = (CHECKOUT / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [CHECKOUT / "README.md", *PAGES], ids=lambda page: page.name)
def test_every_link_leads_to_a_file(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES if f"docs/{page.name}" not in README] == []


def test_every_setting_and_public_name_is_documented():
    text = (CHECKOUT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [declared.name for declared in fields(Settings)] + subbeam.__all__
    assert [name for name in names if f"`{name}`" not in text] == []
    assert all(getattr(subbeam, name) for name in subbeam.__all__)


def test_the_readme_example_finds_its_pair():
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", README, re.DOTALL)[1], namespace)
    np.testing.assert_allclose([target.u for target in namespace["report"].targets], [0.10, 0.14], atol=0.005)
