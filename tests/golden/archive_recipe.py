"""Make the golden archive and backup of the last of `VERSIONS`, from synthetic signals.

`python -m tests.golden.archive_recipe` upgrades the archive of the version before, and adds a site
that has one of everything. `--replace` makes it anew, which is only for a version that is not
released yet. Digests of files and of lossless samples come from what was uploaded, not from what
the archive gives back.
"""

import argparse
import json
import os
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from ecgarchive.service.startup import start
from tests.golden.archives import BACKUPS, FOLDER, VERSIONS

# Their rows last only while something is under way.
TRANSIENT = {"Discard", "LoginAttempt", "MirrorRemoval", "Orphan", "ResumableUpload", "UploadPart"}


def empty_tables():
    from django.apps import apps

    tables = apps.get_app_config("archive").get_models()
    return {table.__name__ for table in tables if not table._base_manager.exists()}


def make(folder, earlier, target, backup):
    for variable in list(os.environ):
        if variable.startswith(("ECGARCHIVE_", "DATABASE_URL", "REDIS_URL")):
            del os.environ[variable]
    home = shutil.copytree(earlier, folder / "home")
    os.environ["ECGARCHIVE_HOME"] = str(home)
    start()
    from ecgarchive.archive.integrity import backups
    from tests.golden.archive_contents import Maker

    maker = Maker(folder, json.loads((earlier / "expected.json").read_text())["recordings"])
    maker.fill()
    expected = maker.expectations()
    backups.back_up(folder / "backup")
    if missing := empty_tables() - TRANSIENT:
        sys.exit(f"Give these tables a row in archive_contents.py: {', '.join(sorted(missing))}.")
    for each in (target, backup):
        shutil.rmtree(each, ignore_errors=True)
    shutil.copytree(folder / "backup", backup)
    shutil.copytree(home / "blobs", target / "blobs")
    with closing(sqlite3.connect(home / "archive.sqlite3")) as database:
        database.execute("VACUUM INTO ?", [str(target / "archive.sqlite3")])
    (target / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


def main():
    parser = argparse.ArgumentParser("python -m tests.golden.archive_recipe")
    parser.add_argument("--replace", action="store_true")
    replaces, (earlier, latest) = parser.parse_args().replace, VERSIONS[-2:]
    if latest != version("ecgarchive"):
        sys.exit(f"This is not version {latest}. Add this one to VERSIONS in archives.py.")
    if (FOLDER / latest).exists() and not replaces:
        sys.exit(f"{FOLDER / latest} is frozen. Mend the code or add a migration.")
    with tempfile.TemporaryDirectory() as folder:
        make(Path(folder), FOLDER / earlier, FOLDER / latest, BACKUPS / latest)


if __name__ == "__main__":
    main()
