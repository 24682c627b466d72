import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from made_up_files import command

CHECKOUT = Path(__file__).resolve().parents[1]
PAGES = sorted(CHECKOUT.glob("docs/*.md"))
README = (CHECKOUT / "README.md").read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*CHECKOUT.glob("*.md"), *PAGES], ids=lambda page: page.name)
def test_every_link_and_every_source_file_that_is_named_exists(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
    for path in re.findall(r"`((?:\w+/)+(?:\w+\.(?:py|md))?)`", text):
        assert (
            (CHECKOUT / path).exists()
            or (CHECKOUT / "src" / "subbeam" / path).exists()
            or any((CHECKOUT / "src" / "subbeam").glob(f"*/{path}"))
        )


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES if f"docs/{page.name}" not in README] == []


def test_the_readme_example_finds_its_pair():
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", README, re.DOTALL)[1], namespace)
    np.testing.assert_allclose([target.u for target in namespace["report"].targets], [0.10, 0.14], atol=0.005)


def typed(line):
    """What a line of the shell prints. `run` takes over the signals, so it gets a process of its own."""
    program, *arguments = shlex.split(line, comments=True)
    assert program == "subbeam"
    if arguments[0] == "run":
        return subprocess.run(
            [sys.executable, "-m", program, *arguments], capture_output=True, text=True, check=True
        ).stdout
    result = command(*arguments)
    assert result.exit_code == 0, result.stderr
    return result.stdout + result.stderr


@pytest.mark.slow
def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tutorial = (CHECKOUT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    namespace, printed = {}, ""
    for language, text in re.findall(r"```(\w+)\n(.*?)```", tutorial, re.DOTALL):
        if language == "toml":
            Path(text.split()[1]).write_text(text)
        elif language == "python":
            exec(text, namespace)
        elif language == "sh":
            printed = "".join(map(typed, text.splitlines()))
        elif language == "text":
            # The last digits may differ between processors.
            assert re.sub(r"\d", "0", text.rstrip()) in re.sub(r"\d", "0", printed)
    assert namespace["azimuths_deg"] == pytest.approx([10, 17], abs=0.6)
    assert Path("targets.png").exists()
    assert len(printed.splitlines()) > 20
