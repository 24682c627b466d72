import re
import shlex
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from made_up_files import command

import subbeam
from subbeam.core.settings import Settings
from subbeam.reports import formats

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


def without_numbers(text):
    """They may differ between processors."""
    return " ".join(re.sub(r"-?\d+(\.\d+)?", "0", text).split())


def follow(name, languages=("toml", "python", "sh", "text")):
    """Does what a page says, in the working folder. Returns its Python's names, and what its last commands printed."""
    page, namespace, printed = (CHECKOUT / "docs" / name).read_text(encoding="utf-8"), {}, ""
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language not in languages:
            continue
        if language == "toml":
            Path(text.split()[1]).write_text(text)
        elif language == "python":
            exec(text, namespace)
        elif language == "sh":
            printed = "".join(map(typed, text.splitlines()))
        elif language == "text":
            assert without_numbers(text) in without_numbers(printed)
    return namespace, printed


@pytest.mark.slow
def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, printed = follow("tutorial.md")
    assert namespace["azimuths_deg"] == pytest.approx([10, 17], abs=0.6)
    assert Path("targets.png").exists()
    assert len(printed.splitlines()) > 20


@pytest.mark.slow
def test_the_python_guide_follows_both_targets(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, _ = follow("python.md")
    last_deg = namespace["tracks"].groupby("track")["bearing_deg"].last()
    assert sorted(last_deg) == pytest.approx(90 + np.degrees(np.arcsin([0.08, 0.19])), abs=0.3)
    assert capsys.readouterr().out.count("begins at") == 2
    assert Path("python.png").exists()


@pytest.mark.slow
def test_the_page_of_formats_runs_and_its_new_format_is_found(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    page = (CHECKOUT / "docs" / "reports.md").read_text(encoding="utf-8")
    Path("xyz.py").write_text(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1])
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(tmp_path)])
    formats.file_formats.cache_clear()
    request.addfinalizer(formats.file_formats.cache_clear)
    follow("reports.md", ["sh"])
    typed("subbeam resolve sky.npz --dwell 32 --doppler --remove-static -o sky.xyz")
    assert np.linalg.norm(np.loadtxt("sky.xyz"), axis=1) == pytest.approx(9500, abs=6700)


@pytest.mark.slow
def test_the_site_has_no_broken_link_needs_no_other_host_and_names_everything(tmp_path):
    build = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir", "docs", ".", tmp_path]
    result = subprocess.run(build, cwd=CHECKOUT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    pages = {path.stem: path.read_text(encoding="utf-8") for path in tmp_path.rglob("*.html")}
    styles = [path.read_text(encoding="utf-8") for path in tmp_path.rglob("*.css")]
    fetched = r"""(?:src=|<link[^>]*href=|url\(|@import )["']?(?:https?:)?//\S+"""
    assert re.findall(fetched, "".join([*pages.values(), *styles])) == []
    assert "<math" in pages["python"]
    assert '"tutori' in (tmp_path / "searchindex.js").read_text(encoding="utf-8")
    assert [each.name for each in fields(Settings) if f">{each.name}<" not in pages["reference"]] == []
    assert [name for name in subbeam.__all__ if f'id="subbeam.{name}"' not in pages["api"]] == []
    assert "--asterix" in pages["commands"]
