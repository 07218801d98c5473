import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import ecgarchive
from ecgarchive.synthetic import synthetic_ecg


def test_a_part_comes_back_exactly_from_bytes_and_from_a_path(tmp_path):
    ecg = synthetic_ecg(90)
    blob = ecgarchive.compress(ecg)
    (tmp_path / "r.ecgz").write_bytes(blob)
    for given in (blob, bytearray(blob), tmp_path / "r.ecgz", str(tmp_path / "r.ecgz")):
        (lead,) = ecgarchive.decompress(given, start=60, duration=10, leads=["V1"]).channels
        np.testing.assert_array_equal(lead.samples, ecg.channels[1].samples[21_600:25_200])


def test_a_target_holds_on_the_decoded_samples():
    ecg = synthetic_ecg(20, n_leads=1)
    blob = ecgarchive.compress(ecg, codec="spiht", target="rms_uv=20")
    (lead,) = ecgarchive.decompress(blob).channels
    error_uv = 1000 * (lead.physical() - ecg.channels[0].physical())
    assert 0 < np.sqrt(np.mean(error_uv**2)) <= 20
    assert lead.lossy


@pytest.mark.parametrize("name", ["r.hea", "r.ecgz"])
def test_what_is_written_is_read_back(tmp_path, name):
    ecg = synthetic_ecg(10)
    assert tmp_path / name in ecgarchive.write(ecg, str(tmp_path / name))
    read = ecgarchive.read(str(tmp_path / name))
    np.testing.assert_array_equal(read.channels[1].physical(), ecg.channels[1].physical())
    assert [(m.onset_s, m.code) for m in read.annotations] == [
        (m.onset_s, m.code) for m in ecg.annotations
    ]


@pytest.mark.parametrize("call", [ecgarchive.read, ecgarchive.decompress])
def test_an_absent_or_foreign_file_is_our_own_error(tmp_path, call):
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("1 2\n3 4\n")
    for name in ("absent", "empty", "text", "."):
        with pytest.raises(ecgarchive.EcgArchiveError):
            call(tmp_path / name)


def test_reading_wfdb_loads_no_slow_library(tmp_path):
    ecgarchive.write(synthetic_ecg(1), tmp_path / "r")
    program = "import sys, ecgarchive.cli.main; ecgarchive.read(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program, tmp_path / "r"], text=True)
    assert not {"django", "numba", "pandas", "pydicom", "scipy", "wfdb"} & set(loaded.split())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda ecg, path: ecgarchive.compress(str(path)), "give a Recording"),
        (lambda ecg, path: ecgarchive.write(path, ecg), "give a Recording"),
        (lambda ecg, path: ecgarchive.write(ecg, None), "path"),
        (lambda ecg, path: ecgarchive.read(b"ECGZ"), "path"),
        (lambda ecg, path: ecgarchive.read(path, sampling_rate="360"), "in Hz"),
        (lambda ecg, path: ecgarchive.decompress(ecg), "bytes or the path"),
        (lambda ecg, path: ecgarchive.decompress(ecgarchive.compress(ecg), "0"), "seconds"),
        (lambda ecg, path: ecg.select(0.5), "no lead 0.5"),
    ],
)
def test_an_argument_of_the_wrong_type_is_our_own_error(tmp_path, call, cause):
    with pytest.raises(ecgarchive.EcgArchiveError, match=cause):
        call(synthetic_ecg(1), tmp_path / "r.edf")


@pytest.mark.parametrize(
    "field", [{"code": 5}, {"text": ["a"]}, {"subtype": 0.5}, {"channel": "I"}]
)
def test_a_mark_that_could_not_be_read_back_is_not_stored(field):
    ecg = replace(synthetic_ecg(1), annotations=[ecgarchive.Annotation(0, **field)])
    with pytest.raises(ecgarchive.EcgArchiveError, match="wrong type"):
        ecgarchive.compress(ecg)


@pytest.mark.parametrize("name", ["r.dcm", "r.xml"])
def test_a_mark_outlives_its_channel_in_an_export(tmp_path, name):
    ecg = replace(synthetic_ecg(1), annotations=[ecgarchive.Annotation(0.5, "N", channel=7)])
    ecgarchive.write(ecg, tmp_path / name)
    (mark,) = ecgarchive.read(tmp_path / name).annotations
    assert (mark.onset_s, mark.channel) == (0.5, None)


@pytest.mark.parametrize("key", ["patient", "comments", "statements", "measurements"])
def test_a_misshapen_shared_key_is_stored_but_not_exported(tmp_path, key):
    ecg = replace(synthetic_ecg(1), metadata={key: "text"})
    assert ecgarchive.decompress(ecgarchive.compress(ecg)).metadata == {key: "text"}
    with pytest.raises(ecgarchive.EcgArchiveError, match=key):
        ecgarchive.write(ecg, tmp_path / "r.hea")
