"""The parser agrees with an independent one, and fails only by refusing."""

import random

import hl7
import pytest

from ecgarchive.listeners.hl7 import acknowledgements, writing
from ecgarchive.listeners.hl7.errors import MessageError
from ecgarchive.listeners.hl7.message import parse, parse_header
from tests.listeners.hl7.record_system import message, pid, validate


def test_every_part_of_every_sample_is_what_the_hl7_package_finds(samples):
    n_compared = 0
    for data in samples.values():
        text = data.decode("utf-8-sig").replace("\r\n", "\r").replace("\n", "\r")
        theirs = hl7.parse(text.replace("\rA0KJSVF", "\nA0KJSVF"))  # a line break in Base64
        ours = parse(data).segments
        assert [each.name for each in ours] == [str(each[0]) for each in theirs]
        for segment, other in zip(ours, theirs, strict=True):
            for number in range(3 if segment.name == "MSH" else 1, len(other)):
                assert segment[number].raw.strip() == str(other[number]).strip()
                for place, part in enumerate(str(other[number]).split("~")[0].split("^"), 1):
                    expected = theirs.unescape(part.split("&")[0].strip())
                    assert segment[number].text(place) == expected
                    n_compared += bool(expected)
    assert len(samples) == 18
    assert n_compared > 5000


@pytest.mark.parametrize("end", ["\r", "\n", "\r\n", "\r\r", "\n\n"])
def test_any_line_end_is_taken(end):
    parsed = parse(message("ADT^A08", pid(), "PV1").replace("\r", end).encode())
    assert [each.name for each in parsed.segments] == ["MSH", "PID", "PV1"]
    assert parsed.first("PID")[8].raw == "F"


@pytest.mark.parametrize("end", ["\r", "\n", "\r\n"])
def test_a_line_break_within_a_note_is_text(end):
    parsed = parse(message("ADT^A08", f"NTE|||one{end}TWO words|x", pid()).encode())
    assert parsed.first("NTE")[3].text() == "one\nTWO words"


@pytest.mark.parametrize(
    ("named", "codec", "name"),
    [
        ("UNICODE UTF-8", "utf-8", "Łukasiewicz"),
        ("", "utf-8", "Łukasiewicz"),
        ("", "cp1252", "Šmid Müller"),
        ("8859/1", "latin-1", "Müller"),
        ("8859/1", "utf-8", "Müller"),
        ("8859/2", "iso8859-2", "Łukasiewicz"),
        ("8859/5", "iso8859-5", "Иванов"),
        ("BIG-5", "big5", "許四會"),  # Their bytes include \ and |.
        ("GB 18030-2000", "gb18030", "億張"),
        ("~ISO IR87", "iso2022_jp", "山本"),
        ("KS X 1001", "euc_kr", "홍길동"),
    ],
)
def test_the_character_set_is_that_of_the_header(named, codec, name):
    data = message("ADT^A08", pid(name=name), more=f"||||||{named}").encode(codec)
    found = parse(data).first("PID")
    assert (found[5].text(), found[8].text()) == (name, "F")


@pytest.mark.parametrize(
    ("raw", "text"),
    [
        (r"a\F\b\S\c\T\d\R\e\E\f", r"a|b^c&d~e\f"),
        (r"\E\F\E\ x", r"\F\ x"),
        (r"\XC581\ukasz", "Łukasz"),
        (r"one\.br\\H\two\N\.", "one\ntwo."),
        (r"C:\scans\T\x", r"C:\scans&x"),
        (r"\XF\ \Q", r"\XF\ \Q"),
        ('""', ""),
    ],
)
def test_escapes(raw, text):
    assert parse(message("ADT^A08", f"NTE|{raw}").encode()).first("NTE")[1].text() == text


def test_other_delimiters():
    found = parse(b"MSH!@*?%#!EHR\rPID!!!1@@@X%2*3!a|b?F?").first("PID")
    assert [each.text() for each in found[3].repetitions()] == ["1", "3"]
    assert (found[3].text(4, 2), found[4].text()) == ("2", "a|b!")


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "begin with MSH"),
        (b"FHS|^~\\&|EHR", "Batches"),
        (b"MSH|^^\\&|EHR", "delimiters"),
        (b"MSH|^~|EHR|", "delimiters"),
        (message("ADT^A08", "PID|||1||Be\rrg").encode(), "Line 3"),
        (message("ADT^A08").encode() * 2, "more than one"),
        (message("ADT^A08", *["NTE|"] * 20_001).encode(), "20,000"),
        (message("ADT^A08", more="||||||EBCDIC").encode(), "not supported"),
        (message("ADT^A08", "NTE|ü", more="||||||UNICODE UTF-8").encode("latin-1"), "not valid"),
    ],
    ids=range(9),
)
def test_what_is_malformed_is_refused_with_its_cause(data, reason):
    with pytest.raises(MessageError, match=reason):
        parse(data)


def test_any_text_is_written_as_text():
    rng = random.Random(1)
    pieces = [*'|^~\\&"\r\n\x0b\x1c#Łx', "\\F\\", "\\X41\\", "\rPID|"]
    for text in ['""', *("a" + "".join(rng.choices(pieces, k=6)) + "z" for _ in range(300))]:
        data = writing.message({}, [writing.segment("NTE", {1: ("x", text), 2: "end"})])
        theirs = hl7.parse(data.decode())
        assert (len(theirs), theirs["NTE.F1.R1.C2"], theirs["NTE.F2"]) == (2, text, "end")
        assert parse(data).first("NTE")[1].text(2) == text
        assert not {0x0B, 0x1C, 0x0A} & set(data)


@pytest.mark.parametrize("version", ["2.3.1", "2.5.1"])
def test_a_refusal_is_valid_in_the_senders_version(version):
    header = parse_header(message("ADT^A08", version=version).encode())
    text = acknowledgements.answer(header, MessageError("A | is text.")).decode()
    validate(text)
    answer = hl7.parse(text)
    assert [answer[f"MSH.F{n}"] for n in (3, 4, 5, 6, 12)] == [
        "ECG",
        "CARD",
        "EHR",
        "HOSP",
        version,
    ]
    assert (answer["MSA.F2"], answer["MSA.F3"]) == ("1", "A | is text.")
    assert answer["ERR.F3" if version == "2.5.1" else "ERR.F1.R1.C4.S1"] == "102"
