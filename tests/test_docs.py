"""The manual's links lead somewhere, its lists are whole, and its API examples work."""

import csv
import json
import os
import re
import subprocess
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

import ecgarchive
from ecgarchive.archive.models import AuditEvent
from tests.conftest import ROOT, require_tool
from tests.deployment import COMMAND, Deployment

README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def prose(page):
    return CODE_BLOCK.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """Each link within the project, as a path and an anchor."""
    for address in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if "://" not in address:
            path, _, anchor = address.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    broken = [
        f"{path.name}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_the_readme_links_to_every_page():
    assert {page.resolve() for page in DOCS.glob("*.md")} <= {path for path, _ in links(README)}


def test_every_setting_is_documented():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "ecgarchive").rglob("*.py"))
    names = set(re.findall(r'"(ECGARCHIVE_\w+)"', source))
    manual = "".join(map(prose, PAGES))
    assert "ECGARCHIVE_HOME" in names
    assert {name for name in names if name not in manual} == set()


def test_every_audit_action_is_documented():
    page = prose(DOCS / "api.md")
    assert [action for action in AuditEvent.Action.values if f"`{action}`" not in page] == []


def api_examples():
    """Every example of the API page in order, as one shell script."""
    blocks = CODE_BLOCK.findall((DOCS / "api.md").read_text(encoding="utf-8"))
    return "".join(
        code if language == "sh" else f"python - <<'END'\n{code}END\n"
        for language, code in blocks
        if language in ("sh", "python")
    )


def test_the_api_examples_work_against_a_real_server(tmp_path):
    require_tool("curl", "curl")
    with closing(Deployment(tmp_path, {"ECGARCHIVE_WORKER_PROCESSES": "1"})) as archive:
        archive.serve()
        path = os.pathsep.join([str(Path(COMMAND).parent), os.environ["PATH"]])
        script = api_examples().replace("http://127.0.0.1:8000", archive.url)
        done = subprocess.run(
            ["bash", "-euo", "pipefail", "-c", script],
            cwd=tmp_path,
            env=os.environ | archive.variables | {"PATH": path, "no_proxy": "127.0.0.1"},
            capture_output=True,
            text=True,
            timeout=600,
        )
    assert done.returncode == 0, done.stdout + done.stderr

    sent = ecgarchive.read(tmp_path / "ecg.hea").channels[0]
    stretch = slice(round(20 * sent.sampling_rate), round(30 * sent.sampling_rate))
    (fetched,) = json.loads((tmp_path / "segment.json").read_text())["channels"]
    assert fetched["samples"] == sent.samples[stretch].tolist()
    assert (tmp_path / "segment.pdf").read_bytes().startswith(b"%PDF")
    with zipfile.ZipFile(tmp_path / "original.zip") as original:
        assert original.read("ecg.dat") == (tmp_path / "ecg.dat").read_bytes()
    assert len(json.loads((tmp_path / "bundle.json").read_text())["entry"]) == 1

    assert re.search(r"^stored\nstored in \d+ bytes$", done.stdout, re.MULTILINE)
    highest_mv = float(re.search(r"Highest: (\S+) mV", done.stdout)[1])
    assert highest_mv == pytest.approx(sent.physical()[stretch].max(), abs=0.0501)

    savings = csv.DictReader((tmp_path / "savings.csv").read_text("utf-8-sig").splitlines())
    assert {line["codec"] for line in savings} == {"lossless", "beat"}
    assert done.stdout.count(" doctor read ") == 3
