import pytest

from ecgarchive.errors import TargetError
from ecgarchive.quality.targets import parse_target


@pytest.mark.parametrize(
    ("typed", "canonical"),
    [
        (" Peak_uV = 50.0 , rms_uv=1e1", "rms_uv=10,peak_uv=50"),
        ("prd_raw=0.53", "prd_raw=0.53"),
        ("NONE", "none"),
        ("bit_rate=300", "bit_rate=300"),
    ],
)
def test_a_target_has_one_spelling(typed, canonical):
    assert str(parse_target(typed)) == canonical


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("snr=20", "not a target"),
        ("prd", "positive number"),
        ("prd=0", "lossless"),
        ("prd=-1", "positive number"),
        ("prd=nan", "positive number"),
        ("prd=inf", "positive number"),
        ("prd=1,prd=2", "twice"),
        ("bit_rate=300,prd=5", "one or the other"),
        (9, "is text"),
    ],
)
def test_a_bad_target_names_its_fault(typed, cause):
    with pytest.raises(TargetError, match=cause):
        parse_target(typed)
