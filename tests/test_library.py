import subprocess
import sys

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
