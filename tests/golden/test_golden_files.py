"""Files written by format 1. If one of these fails, mend the code and never the file."""

import os
import re
import subprocess
import sys
from collections import Counter
from functools import partial

import pytest

from ecgarchive.codecs import codec_names
from ecgarchive.container import Container
from tests.conftest import ROOT
from tests.golden.facts import FOLDER, check, names
from tests.golden.mutation import recover_from_a_mutant
from tests.mutation import survey

GENERIC_AND_CHECKED = {"NUMBA_CPU_NAME": "generic", "NUMBA_BOUNDSCHECK": "1"}


def run(module, environment, *arguments):
    done = subprocess.run(
        [sys.executable, "-m", f"tests.golden.{module}", *arguments],
        env=os.environ | environment | {"ECGARCHIVE_THREADS": "1"},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("name", names())
def test_a_golden_file_decodes_as_it_did(name):
    check(name)


def test_every_file_is_listed_and_every_codec_has_one():
    assert {path.stem for path in FOLDER.glob("*.ecgz")} == set(names())
    blobs = [(FOLDER / f"{name}.ecgz").read_bytes() for name in names()]
    assert {Container(blob).codec for blob in blobs} == set(codec_names())


def test_they_decode_the_same_without_the_compiler():
    assert run("facts", {"NUMBA_DISABLE_JIT": "1"}) == f"{len(names())} checked\n"


def test_they_decode_the_same_on_a_generic_cpu_and_mutants_give_samples_or_our_error():
    """Checksums are mended, and every index is checked."""
    report = run("mutation", GENERIC_AND_CHECKED, "100")
    outcomes = r"\d{3,} decoded, \d{3,} refused"
    assert re.fullmatch(f"{len(names())} checked\n{outcomes}\n", report), report


def test_salvage_supplements_and_lossy_originals_of_mutants_give_only_our_error(tmp_path):
    outcomes = Counter()
    for name in (each for each in names() if each.startswith("files-")):
        original = Container((FOLDER / f"{name}.ecgz").read_bytes())
        outcomes += survey(name, 15, partial(recover_from_a_mutant, original, tmp_path))
    assert min(outcomes["read"], outcomes["refused"]) > 20
