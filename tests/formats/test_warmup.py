import subprocess
import sys

SCRIPT = """
from ecgarchive.formats.warmup import warm_up_zip
from ecgarchive.formats.zipped import blocks, guessing

def compiled():
    found = (each for module in (blocks, guessing) for each in vars(module).values())
    return sum(len(getattr(each, "signatures", ())) for each in found)

import sys, zipfile
from pathlib import Path
from ecgarchive.formats.zipped.members import unpack
from ecgarchive.formats.zipped.recipe import follow_recipe, write_recipe

warm_up_zip()
before, folder = compiled(), Path(sys.argv[1])
content = bytes(n * n // 7 % 31 for n in range(300_000))
with zipfile.ZipFile(folder / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
    archive.writestr("a.dat", content)
(folder / "out").mkdir()
recipe = write_recipe(folder / "a.zip", *unpack(folder / "a.zip", folder / "out"))
list(follow_recipe([recipe.read_bytes()], [content]))
assert compiled() == before > 0, (before, compiled())
"""


def test_a_zip_compiles_nothing_after_the_warm_up(tmp_path):
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], check=True)
