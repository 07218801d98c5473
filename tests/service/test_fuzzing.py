"""Schemathesis against the served OpenAPI schema. ECGARCHIVE_TEST_FUZZ_S makes it a long run."""

import json
import os
import subprocess
import sys
from contextlib import closing, nullcontext

import pytest

from ecgarchive.formats import write_recording
from ecgarchive.synthetic import synthetic_ecg
from tests.conftest import ROOT
from tests.deployment import Deployment, cluster_variables

ROLES = ("uploader", "physician", "admin")  # the admin last, who may delete what the others read
CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
    "missing_required_header",
    "ignored_auth",
)
SHORT = ("--phases=fuzzing", "--max-examples=3", "--seed=1")


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A server, a token for each role, and the ids of what it holds."""
    folder = tmp_path_factory.mktemp("fuzzed")
    on_cluster = os.environ.get("ECGARCHIVE_TEST_DATABASE") == "postgresql"
    with (
        cluster_variables() if on_cluster else nullcontext({}) as variables,
        closing(Deployment(folder, variables)) as archive,
    ):
        archive.serve(ECGARCHIVE_WEB_PROCESSES="1", ECGARCHIVE_WORKER_PROCESSES="1")
        added = archive.start("user", "add", "admin", "--role", "admin").finish()
        tokens = {"admin": added.splitlines()[-1]}

        def as_admin(method, route, **options):
            return archive.call(method, route, tokens["admin"], **options).json()

        for role in ROLES[:-1]:
            tokens[role] = as_admin("POST", "users/", json={"name": role, "role": role})["token"]
        callers = [str(user["id"]) for user in as_admin("GET", "users/")["results"]]
        spare = as_admin("POST", "users/", json={"name": "spare", "role": "uploader"})
        signal = synthetic_ecg(duration_s=6, sampling_rate=250, n_leads=2, seed=3)
        write_recording(signal, folder / "ecg.edf")
        for codec in ("lossless", "beat"):
            route = archive.upload(
                tokens["uploader"], [folder / "ecg.edf"], patient=codec, codec=codec
            )
            archive.await_stored(route, tokens["admin"])
        known = {
            kind: [row["id"] for row in as_admin("GET", f"{kind}/")["results"]]
            for kind in ("recordings", "patients")
        }
        tus = {"Upload-Length": "99", "Upload-Metadata": "filename YQ=="}
        begun = (archive.call("POST", "uploads/", tokens[role], headers=tus) for role in ROLES[::2])
        known |= {"uploads": [each.json()["id"] for each in begun], "file": str(folder / "ecg.edf")}
        yield archive, tokens, known | {"callers": callers, "spare_user": spare["id"]}


@pytest.mark.parametrize("role", ROLES)
def test_no_server_error_and_no_mismatch(served, role):
    archive, tokens, known = served
    seconds = os.environ.get("ECGARCHIVE_TEST_FUZZ_S")
    run = subprocess.run(
        [
            *(sys.executable, "-m", "schemathesis.cli", "run", f"{archive.url}/api/v1/schema/"),
            *("--header", f"Authorization: Bearer {tokens[role]}"),
            *(f"--checks={','.join(CHECKS)}", "--max-redirects=0", "--no-shrink", "--no-color"),
            *("--generation-database=none", "--suppress-health-check=all", "--request-timeout=120"),
            *([f"--max-time={seconds}", "--continue-on-failure"] if seconds else SHORT),
        ],
        cwd=archive.folder,
        env=os.environ
        | {
            "PYTHONPATH": str(ROOT),
            "SCHEMATHESIS_HOOKS": "tests.service.fuzzing_hooks",
            "ECGARCHIVE_TEST_KNOWN": json.dumps(known),
            "NO_PROXY": "127.0.0.1",
        },
        capture_output=True,
        text=True,
    )
    print(run.stdout, run.stderr)
    assert run.returncode == 0
    assert archive.call("GET", "codecs/", tokens[role]).ok, "the token ended during the run"
    reached = {"user": role, "recording_id": known["recordings"][0]}
    assert archive.call("GET", "audit/", tokens["admin"], params=reached).json()["count"] > 1
