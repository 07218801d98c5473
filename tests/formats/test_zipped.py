import base64
import hashlib
import json
import subprocess
import sys
import tempfile
import zipfile
import zlib

import numpy as np
import pytest

import ecgarchive
from ecgarchive.errors import FormatError
from ecgarchive.formats import limits
from ecgarchive.formats.base import Member
from ecgarchive.formats.zipped.recipe import follow_recipe, write_recipe
from ecgarchive.synthetic import synthetic_ecg
from tests.formats.binary_files import opened, remainder_bytes
from tests.mutation import assert_read_or_refused, mutate_bytes

RECORDING = synthetic_ecg(300)


def zipped(path, files, method=zipfile.ZIP_DEFLATED, level=None):
    with zipfile.ZipFile(path, "w", method, compresslevel=level) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, method, level)
    return path


def files_of(folder, name="r.hea", prefix="", recording=RECORDING):
    return {prefix + p.name: p.read_bytes() for p in ecgarchive.write(recording, folder / name)}


@pytest.mark.parametrize("prefix", ["", "./", "export/day 1/", "export\\"])
@pytest.mark.parametrize("name", ["r.hea", "r.edf", "r.ecgz"])
def test_a_zipped_recording_opens_and_leaves_nothing_behind(tmp_path, monkeypatch, name, prefix):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    short = synthetic_ecg(5)
    files = files_of(tmp_path, name, prefix, short)
    extras = {"export/": b"", "README": b"Notes", f"__MACOSX/{name}": next(iter(files.values()))}
    recording = ecgarchive.read(zipped(tmp_path / "upload", files | extras))
    np.testing.assert_array_equal(recording.channels[1].samples, short.channels[1].samples)
    assert len(recording.annotations) == len(short.annotations)
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("method", "level", "at_most_share"),
    [(0, None, 0.005), (8, 0, 0.005), (8, 1, 0.4), (8, 6, 0.02), (8, 9, 0.02)],
)
def test_the_zip_comes_back_without_a_second_copy(tmp_path, method, level, at_most_share):
    path = zipped(tmp_path / "r.zip", files_of(tmp_path, prefix="in/"), method, level)
    assert remainder_bytes(path) < at_most_share * path.stat().st_size


def test_a_lossy_blob_keeps_what_the_zip_holds_but_its_samples(tmp_path):
    notes = np.random.default_rng(0).bytes(5000)
    path = zipped(tmp_path / "r.zip", files_of(tmp_path) | {"scan/r.hea": notes})
    assert 5000 < remainder_bytes(path, "spiht") < 5700


def test_the_command_gives_the_zip_back(tmp_path):
    path = zipped(tmp_path / "r.zip", files_of(tmp_path, recording=synthetic_ecg(20)))
    command = [sys.executable, "-c", "from ecgarchive.cli.main import main; main()"]
    packing = [*command, "compress", path, "-o", tmp_path / "r.ecgz", "--json"]
    report = json.loads(subprocess.run(packing, check=True, capture_output=True).stdout)
    assert report["original_bytes"] == path.stat().st_size
    restoring = [*command, "decompress", tmp_path / "r.ecgz", "-o", tmp_path / "back", "--original"]
    subprocess.run(restoring, check=True, capture_output=True)
    assert (tmp_path / "back/r.zip").read_bytes() == path.read_bytes()


def test_the_service_gives_the_zip_back(hospital, tmp_path):
    content = zipped(tmp_path / "r.zip", files_of(tmp_path, prefix="in/")).read_bytes()
    route = hospital.stored({"r.zip": content})
    assert hospital.get(route + "original/").getvalue() == content
    assert hospital.get(route).json()["stored_bytes"] < 0.7 * len(content)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"../r.hea": b""}, "not a plain relative path"),
        ({"/r.hea": b""}, "not a plain relative path"),
        ({"r.hea": b"", "./r.hea": b""}, "same name"),
        ({"folder/": b""}, "holds no files"),
        ({"notes": b"\0"}, "No recording was recognised in notes"),
        ({"a/r.hea": b"r 1 250 1\nr.dat 16\n", "b/r.dat": b"\0\0"}, r"r\.dat"),
        ({f"{n}/r.hea": b"r 1 250 1\nr.dat 16\n" for n in "ab"}, "2 recordings"),
        (dict.fromkeys(map(str, range(21)), b""), "over 20 members"),
        ({"flat": bytes(10**6)}, "would expand to 1,000,000 bytes"),
    ],
)
def test_refusals_leave_nothing_behind(tmp_path, monkeypatch, files, message):
    monkeypatch.setattr(limits, "MAX_ZIP_MEMBERS", 20)
    monkeypatch.setattr(limits, "ZIP_EXPANSION_FREE_BYTES", 1000)
    path = zipped(tmp_path / "r.zip", files)
    with pytest.raises(FormatError, match=message):
        opened(path, strict=True)
    assert list(tmp_path.iterdir()) == [path]


def test_other_methods_and_passwords_are_refused_by_name(tmp_path):
    path = zipped(tmp_path / "r.zip", {"r": b"1"}, zipfile.ZIP_BZIP2)
    with pytest.raises(FormatError, match="bzip2"):
        opened(path)
    content = bytearray(path.read_bytes())
    content[content.index(b"PK\1\2") + 8] |= 1
    path.write_bytes(content)
    with pytest.raises(FormatError, match="password"):
        opened(path)


def repetitive(n_bytes):
    """The same on any Python, with matches short and long, near and far."""
    text = bytes(b % 5 * (b % 3) for b in hashlib.shake_128(b"text").digest(n_bytes))
    return text + bytes(600) + text[: n_bytes // 9]


def recipe_for(folder, deflated, content):
    (folder / "0").mkdir(exist_ok=True)
    (folder / "0/member").write_bytes(content)
    (folder / "zip").write_bytes(deflated)
    recipe = write_recipe(
        folder / "zip", Member("member", folder / "0/member", 0, len(deflated), True)
    )
    return recipe and recipe.read_bytes()


@pytest.mark.parametrize("seed", range(20))
def test_a_recipe_repeats_whatever_the_compressor_did(tmp_path, seed):
    random = np.random.default_rng(seed)
    content = repetitive(60_000) + random.bytes(seed % 2 * 70_000)
    deflater = zlib.compressobj(seed % 10, wbits=-15, memLevel=6 + seed % 4, strategy=seed // 4)
    deflated = b""
    for part in np.split(np.frombuffer(content, np.uint8), np.sort(random.integers(0, 60_000, 3))):
        deflated += deflater.compress(part) + deflater.flush(int(random.integers(4)))
    deflated += deflater.flush()
    recipe = recipe_for(tmp_path, deflated, content)
    assert b"".join(follow_recipe([recipe], [content])) == deflated


def test_a_stream_without_a_recipe_is_kept_as_it_is(tmp_path, monkeypatch):
    content = repetitive(5000)
    assert recipe_for(tmp_path, zlib.compress(content, wbits=-15) + b"\0", content) is None
    monkeypatch.setattr("ecgarchive.formats.zipped.blocks.MOST_TOKENS", 10)
    path = zipped(tmp_path / "r.zip", files_of(tmp_path))
    assert 0.9 < remainder_bytes(path) / path.stat().st_size < 1.01


def test_a_damaged_stream_gives_no_wrong_recipe(tmp_path):
    content = repetitive(3000)
    sound, random = zlib.compress(content, wbits=-15), np.random.default_rng(0)
    for deflated in (mutate_bytes(sound, random) for _ in range(200)):
        recipe = recipe_for(tmp_path, deflated, content)
        assert recipe is None or b"".join(follow_recipe([recipe], [content])) == deflated


def test_a_damaged_recipe_gives_only_our_error(tmp_path):
    content = repetitive(3000)
    deflated = zlib.compress(content, 1, wbits=-15)
    recipe = recipe_for(tmp_path, deflated, content)
    assert_read_or_refused(
        "recipe", 300, lambda random: list(follow_recipe([mutate_bytes(recipe, random)], [content]))
    )


@pytest.mark.parametrize(
    ("n_bytes", "sha256", "recipe"),
    [
        (
            40000,
            "931c40dc17d2e751cc33717363b1f9408eca1b33d63f3330ee65ecb0180ade0d",
            "eNrtwaENwlAUAMBHgkCRvwAWi6wnkMAECMIIhBU6AApDKkp1FSuUFUhYAE0dmrRhhsq7m0SKvJ9G33tEMY+/"
            "ttxfZtl0tU2P5rf7LG/j06Kpnudj/Tpc1+9ikwcAAAAAAAAAAAAMqQPczBRq",
        ),
        (
            700,
            "900a4dffc321a4959c62de204d5c82aed5ec7686d4c5e2faee55e1064972e687",
            "eNpjYGBg4GBgYXjFkMjKwCDNyMAgAhR5OyVw0hMDDmfGYJHv9h/3uGf5bfhtua5ke3OrzsmXDDQEjGj8/2CE"
            "D7CCMFQNC5I2IGD+D6JBBCOmvv8MbAzIhv+HQkwHoNDYAVDjf2aQEhYWFlZmZhZmFiBiBjGYAliwedJxug3D"
            "nqn7G97oWnvuPLFtnhYTkxWy98EMRkZmAN59LV4=",
        ),
    ],
    ids=["lazy", "greedy"],
)
def test_stored_recipes_are_followed_alike_for_ever(n_bytes, sha256, recipe):
    """The hashes are of zlib 1.2's output at levels 6 and 1. Never regenerate these."""
    pieces = follow_recipe([zlib.decompress(base64.b64decode(recipe))], [repetitive(n_bytes)])
    assert hashlib.sha256(b"".join(pieces)).hexdigest() == sha256
