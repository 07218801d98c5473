"""Record what an archive answers on the first release's routes, and find what differs later."""

import hashlib
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

import ecgarchive
from benchmarks.served import Served

Question = tuple[str, str]
"""Who asks, and the route."""

_ALL = "page_size=500"
_LISTS = {
    "admin": (
        *(f"{name}/?{_ALL}" for name in ("recordings", "deleted", "patients", "users")),
        *(f"recordings/?status={status}&{_ALL}" for status in ("held", "failed", "queued")),
        *(f"savings/breakdown/?by={by}&{_ALL}" for by in ("site", "codec", "month", "patient")),
        *("savings/", "savings/?codec=beat", "queue/", "integrity/", "codecs/"),
    ),
    "south-admin": (f"recordings/?{_ALL}", f"patients/?{_ALL}", "users/", "savings/"),
    "ward": (f"recordings/?{_ALL}",),
    "south-doctor": (f"recordings/?{_ALL}", "savings/"),
    "doctor": (
        *(f"recordings/?{_ALL}", "recordings/?patient=merged", "recordings/?codec=beat"),
        *(f"recordings/?recorded_before=2015-01-01&{_ALL}", "patients/?search=muller zoe"),
        *("fhir/Patient?_count=100", "fhir/Observation?_summary=true&_count=100"),
    ),
}
_OF_A_RECORDING = ("segment/", "quality/", "summary/", "original/", "export/")


def questions(archive: Served, sites: Iterable[str]) -> list[Question]:
    """The audit log comes first, up to its newest event, because the other questions add to it."""
    newest = archive.ask("admin", "audit/?page_size=1").json()["results"][0]["at"]
    asked = [(who, f"audit/?{_ALL}&before={newest}") for who in ("admin", "south-admin")]
    asked += [(who, route) for who, routes in _LISTS.items() for route in routes]
    asked += [("admin", f"sites/{site}/policy/") for site in sites]
    for id, is_merged in archive.rows("SELECT id, merged_into_id FROM archive_patient"):
        asked.append(("doctor", f"patients/{_dashed(id)}/{'' if is_merged else 'models/'}"))
    for (id,) in archive.rows("SELECT id FROM archive_recording"):
        route = f"recordings/{_dashed(id)}/"
        asked += [("south-doctor", route + "summary/"), ("doctor", route)]
        asked += [("doctor", route + part) for part in _OF_A_RECORDING]
        asked.append(("doctor", route + "segment/?start=1&duration=1&format=csv"))
        asked.append(("doctor", f"fhir/Observation/{_dashed(id)}?duration=1"))
    return asked


def _dashed(id: object) -> str:
    return re.sub(r"^(\w{8})(\w{4})(\w{4})(\w{4})", r"\1-\2-\3-\4-", str(id))


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def answer(archive: Served, who: str, route: str) -> Any:
    """Give samples and files as hashes, and a refusal as its status."""
    response = archive.call("GET", route, archive.tokens[who])
    if not response.ok:
        return {"refused": response.status_code}
    if route.endswith("original/"):
        return {"files": files_in(response.content)}
    if route.endswith("export/"):
        channels = ecgarchive.decompress(response.content).channels
        return {"samples": [sha256(each.samples.astype("<i4").tobytes()) for each in channels]}
    if route.endswith("format=csv"):
        return {"csv": sha256(response.content)}
    found = response.json()
    for channel in found.get("channels", ()) if isinstance(found, dict) else ():
        if "samples" in channel:
            channel["samples"] = sha256(np.array(channel["samples"], float).tobytes())
    if route.startswith("audit/") and found["next"]:
        found["results"] += answer(archive, who, found["next"].split("/api/v1/")[1])["results"]
    if "by=patient" in route:  # They come by size, which the ledger changes.
        found["results"].sort(key=lambda row: (row["site"], row["patient_id"] or ""))
    return _without_host(found, archive.url)


def files_in(content: bytes) -> list[str]:
    if not content.startswith(b"PK"):
        return [sha256(content)]
    with zipfile.ZipFile(io.BytesIO(content)) as files:
        return [f"{name} {sha256(files.read(name))}" for name in sorted(files.namelist())]


def _without_host(value: Any, url: str) -> Any:
    if isinstance(value, dict):
        return {key: _without_host(each, url) for key, each in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_without_host(each, url) for each in value]
    return value.replace(url, "") if isinstance(value, str) else value


def record(archive: Served, asked: Iterable[Question]) -> dict[Question, Any]:
    return {question: answer(archive, *question) for question in asked}


def differences(then: Any, now: Any, path: str = "") -> Iterator[str]:
    """Describe each field that is gone or has changed. New fields are passed over."""
    if isinstance(then, Mapping) and isinstance(now, Mapping):
        if "refused" in then or "refused" in now:
            then, now = ({"refused": each.get("refused")} for each in (then, now))
        for key, value in then.items():
            yield from differences(value, now.get(key, "(gone)"), f"{path}.{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for pair in zip(then, now, strict=True):
            yield from differences(*pair, path)
    elif isinstance(then, list) and isinstance(now, list):
        if lost := [each for each in then if each not in now]:
            yield f"{path}: {lost!r} became {[each for each in now if each not in then]!r}"
        else:
            yield f"{path} has grown from {len(then)} to {len(now)}"
    elif then != now:
        yield f"{path}: {then!r} became {now!r}"
