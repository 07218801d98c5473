"""Seeded mutation: ways to damage input, and a survey of what a parser then does.

A mutant must be read, or refused with our own error. Any other error is a failure, and so is
running out of memory or processor time under `within_limits`.
"""

import base64
import copy
import io
import json
import logging
import os
import re
import resource
import signal
import sys
import traceback
import warnings
import zipfile
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ecgarchive import EcgArchiveError

FACTOR = int(os.environ.get("ECGARCHIVE_TEST_MUTATION_FACTOR", "1"))
HEADROOM_BYTES = 2**30
PATIENCE_S = 120  # of processor time for one small input: a hang, even if it compiles a kernel

ODD_VALUES = (0, 1, -1, 7, 2**31, 2**40, -(2**40), 10**30, 0.5, 1e300, 1e-99)
ODD_VALUES += ("", "x", "\ud800", None, True, [], {})
_ODD_WORDS = (
    *(b"", b"0", b"1", b"2", b"-1", b"0.001", b"255", b"65536", b"1e9", b"1e-9", b"1e99", b"1e-99"),
    *(b"1e308", b"1e-320", b"9" * 8, b"9" * 30, b"9" * 5000, b"nan", b"inf", b"null", b"[]"),
    *(b"00010101000000", b"99991231235959", b"A", b"\xb5", "é²".encode(), b"\0"),
)
_MARKS = b',;.\n" \t-+:e#[](){}<>/\\~x\0'
_HL7_MARKS = (*b'| ^ ~ & \\ "" @ / \\X00\\ \\XFF\\ \\.br\\'.split(), b"\r", b"\rOBX||NA|||1")
_WORD = re.compile(rb"[\w.+-]+")
_BASE64 = re.compile(rb">\s*([A-Za-z0-9+/\s]{60,}=*)\s*<")
_ELEMENT = re.compile(rb"<(\w+)[^<>]*?(/?)>")


def pick(choices, random):
    return choices[random.integers(len(choices))]


def mutate_bytes(data, random):
    data = bytearray(data)
    for _ in range(pick([1, 1, 2, 5], random)):
        # Most layouts begin with the fields that size everything else.
        place = int(random.integers(min(len(data), pick([6, 40, 600, 10**9], random)) + 1))
        length = pick([1, 1, 2, 4, 9, 200], random)
        match random.integers(8):
            case 0 | 1 | 2 if place < len(data):
                data[place] ^= 1 << random.integers(8)
            case 3:
                data[place : place + length] = random.bytes(length)
            case 4 | 5:
                data[place : place + length] = bytes([pick(b"\0\x7f\x80\xff", random)]) * length
            case 6:
                del data[place:]
            case _:
                data[place:place] = random.bytes(length)
    return bytes(data)


def mutate_word(text, random, in_place=False):
    """An odd word for a word, mostly for a number. `in_place` moves no other byte."""
    words = list(_WORD.finditer(text))
    # Samples outnumber all else, so each different context of a word gets the same chance.
    contexts = {}
    for word in words:
        if not word[0].isalpha() or not random.integers(8):
            before = text[max(0, word.start() - 8) : word.start()]
            contexts.setdefault(before.translate(None, b"0123456789-,. "), []).append(word)
    if not words:
        return text + pick(_ODD_WORDS, random)
    start, stop = pick(pick([*contexts.values(), words], random), random).span()
    odd = pick(_ODD_WORDS, random) if random.integers(6) else pick(words, random)[0]
    if in_place:
        odd = odd[:8].ljust(stop - start)
        stop = start + len(odd)
    return text[:start] + odd + text[stop:]


def mutate_text(text, random):
    lines = text.splitlines(keepends=True) or [b""]
    line = random.integers(min(len(lines), pick([12, 10**9], random)))
    at = sum(map(len, lines[:line])) + random.integers(len(lines[line]) + 1)
    match random.integers(8):
        case 0:
            lines[line : line + 1] = pick([[], [lines[line]] * 2, [pick(lines, random)]], random)
            return b"".join(lines)
        case 1 | 2:
            return text[:at] + bytes([pick(_MARKS, random)]) + text[at + random.integers(2) :]
        case 3 if random.integers(2):
            return text[:at]
    return mutate_word(text, random)


def mutate_xml(text, random):
    """It mostly stays well formed: an element goes or is doubled, or Base64 changes inside."""
    elements, blocks = list(_ELEMENT.finditer(text)), list(_BASE64.finditer(text))
    match random.integers(8):
        case 0 | 1 if elements:
            found = pick(elements, random)
            end = b"" if found[2] else b"</%b>" % found[1]
            start, stop = found.start(), text.find(end, found.end()) + len(end)
            return text[:start] + text[start:stop] * pick([0, 0, 2], random) + text[stop:]
        case 2 if blocks:
            block = pick(blocks, random)
            with suppress(ValueError):
                changed = base64.encodebytes(mutate_bytes(base64.b64decode(block[1]), random))
                return text[: block.start(1)] + changed + text[block.end(1) :]
        case 3:
            return mutate_text(text, random)
    return mutate_word(text, random)


def mutate_json(text, random):
    """One value is replaced, changed as text, removed or doubled."""

    def places_in(node):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places_in(node[key])

    root = [json.loads(text)]
    node, key = pick(list(places_in(root)), random)
    match random.integers(4):
        case 0 if node is not root:
            del node[key]
        case 1 if isinstance(node, list):
            node.insert(key, copy.deepcopy(node[key]))
        case 1 | 2 if isinstance(node[key], str):
            node[key] = mutate_text(node[key].encode(errors="replace"), random).decode("latin-1")
        case _:
            node[key] = pick(ODD_VALUES, random)
    return json.dumps(root[0]).encode()


def mutate_hl7(data, random):
    """Mostly a field changes: to a delimiter, an escape, another field or an odd word."""
    fields = data.split(b"|")
    at = random.integers(len(fields))
    match random.integers(6):
        case 0:
            cut = random.integers(len(fields[at]) + 1)
            fields[at] = fields[at][:cut] + pick(_HL7_MARKS, random) + fields[at][cut:]
        case 1:
            fields[at] = pick([*_HL7_MARKS, *fields], random)
        case 2:
            return mutate_bytes(data, random)
        case _:
            return mutate_text(data, random)
    return b"|".join(fields)


def mutate_dicom(data, random):
    """One element changes, and the lengths of all that hold it stay right."""
    import pydicom
    from pydicom.dataelem import RawDataElement

    def places_in(item):
        for tag in list(item.keys()):
            yield item, tag
            if item.get_item(tag).VR == "SQ":
                for inner in item[tag].value:
                    yield from places_in(inner)

    dataset, by_tag = pydicom.dcmread(io.BytesIO(data)), {}
    for item, tag in places_in(dataset):
        by_tag.setdefault(tag, []).append(item)
    tag = pick(list(by_tag), random)
    item = pick(by_tag[tag], random)
    element = item.get_item(tag)
    if not random.integers(5):
        del item[tag]
    elif element.VR == "SQ":
        element.value.append(copy.deepcopy(element.value[-1]))
    else:
        value = element.value or b""
        is_text = value.rstrip(b"\0").decode("latin-1").isprintable()
        value = (mutate_word if is_text else mutate_bytes)(value, random)
        if element.value.startswith(b'{"') and random.integers(2):
            value = mutate_json(element.value, random)
        value += b" " * (len(value) % 2)
        item[tag] = RawDataElement(tag, element.VR, len(value), value, 0, *element[5:7])
    dataset.save_as(sink := io.BytesIO())
    return sink.getvalue()


def mutate_zip(data, random):
    """One member changes, and the zip around it is sound."""
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(sink := io.BytesIO(), "w") as new,
    ):
        chosen = pick(old.infolist(), random)
        for entry in old.infolist():
            content = old.read(entry)
            new.writestr(entry, mutate_file(content, random) if entry is chosen else content)
    return sink.getvalue()


def mutate_file(data, random):
    """Mostly by the structure that the content shows, so that a parser's first check passes."""
    from ecgarchive.formats.rebuilding.reopening import with_scp_checksums

    if not random.integers(6):
        return mutate_bytes(data, random)
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        text = mutate_file(data.decode("utf-16", "replace").encode(), random)
        return text.decode(errors="replace").encode("utf-16")
    start = data.lstrip(b"\xef\xbb\xbf \r\n")[:1]
    # These need a sound file, so a mutant of a mutant may be beyond them.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        if data.startswith(b"DICM", 128):
            return mutate_dicom(data, random)
        if data.startswith(b"PK\3\4"):
            return mutate_zip(data, random)
        if data.startswith(b"SCPECG", 16):
            return bytes(with_scp_checksums(bytearray(_overwritten(data, random))))
        if start == b"{" and random.integers(5):
            return mutate_json(data, random)
    if data.startswith((b"0       ", b"\xffBIOSEMI")):
        return mutate_word(data, random, in_place=True)
    if b"\0" in data:
        return _overwritten(data, random)
    return (mutate_xml if start == b"<" else mutate_text)(data, random)


def _overwritten(data, random):
    data = bytearray(data)
    for at in random.integers(0, min(len(data), pick([600, 10**9], random)), random.integers(1, 5)):
        data[at] = pick(b"\0\1\x7f\x80\xff", random) if random.integers(3) else random.integers(256)
    return bytes(data)


@contextmanager
def within_limits():
    """Turn a large allocation into a MemoryError, and a hang into an error too."""

    def give_up(*_):
        raise AssertionError(f"It still runs after {PATIENCE_S} s of processor time.")

    limits, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGPROF, give_up)
    if sys.platform == "linux":
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + HEADROOM_BYTES, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, PATIENCE_S)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


@contextmanager
def raising_logged_errors():
    """A server outlives an error that it did not expect by logging it, in whichever thread."""
    logged, handler, logger = [], logging.Handler(), logging.getLogger("ecgarchive")
    handler.emit = lambda record: logged.append(record.exc_info and record.exc_info[1])
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        for error in logged:
            if error and not isinstance(error, EcgArchiveError | OSError):
                raise error


def survey(name, n_mutants, read_a_mutant):
    """Call `read_a_mutant(random)` with seeded generators, and count the read and the refused."""
    outcomes, failures = Counter(), {}
    for seed in range(n_mutants * FACTOR):
        try:
            with within_limits(), raising_logged_errors():
                read_a_mutant(np.random.default_rng([seed, *name.encode()]))
            outcomes["read"] += 1
        except EcgArchiveError:
            outcomes["refused"] += 1
        except Exception as error:
            frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
            ours = [each for each in frames if "/ecgarchive/" in each.filename][-2:]
            place = " > ".join(f"{Path(each.filename).name}:{each.lineno}" for each in ours)
            failures.setdefault(place, f"{name}, seed {seed}: {error!r:.250} at {place}")
    assert not failures, "\n".join(failures.values())
    return outcomes


def assert_read_or_refused(name, n_mutants, read_a_mutant):
    """Both outcomes must occur, or little was tried."""
    outcomes = survey(name, n_mutants, read_a_mutant)
    assert outcomes.keys() == {"read", "refused"}, outcomes
