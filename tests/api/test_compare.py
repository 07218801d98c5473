from ecgarchive.codecs import codec_names
from tests.hospital import refusal


def test_all_codecs_are_compared_and_only_the_audit_is_written(hospital):
    route = hospital.stored()
    before = hospital.objects()
    body = hospital.get(route + "compare/", start=5, duration=10, leads="1").json()
    assert [row["codec"] for row in body["results"]] == list(codec_names())
    assert [row["refused"] for row in body["results"]] == [None] * len(codec_names())
    assert (body["against"], body["note"]) == ("original samples", None)
    assert hospital.objects() == before
    (event,) = hospital.get("audit/", "admin", action="compare").json()["results"]
    assert event["detail"] == {"start_s": 5, "duration_s": 10, "channels": [1]}
    schemas = hospital.get("schema/").json()["components"]["schemas"]
    assert set(body) == set(schemas["Comparison"]["properties"])
    assert set(body["results"][0]) == set(schemas["ComparedCodec"]["properties"])


def test_a_lossy_recording_says_what_it_is_compared_with(hospital):
    route = hospital.stored(codec="spiht") + "compare/"
    body = hospital.get(route, codecs="spiht, lossless", target="prdn=5").json()
    assert [row["target"] for row in body["results"]] == ["prdn=5", "exact"]
    assert body["against"] == "decoded samples"
    assert "spiht wwprd_h=10" in body["note"]


def test_bad_requests_name_the_way_out(hospital, settings):
    route = hospital.stored() + "compare/"
    settings.MAX_COMPARE_SAMPLES = 5000
    assert "at most 10 s" in refusal(hospital.get(route), 422)
    assert hospital.get(route, duration=10, codecs="lossless").status_code == 200
    assert "choose one of" in refusal(hospital.get(route, duration=1, codecs="zip"), 422)
    assert "not a target" in refusal(hospital.get(route, duration=1, target="good"), 422)
    assert "outside" in refusal(hospital.get(route, start=99), 422)
