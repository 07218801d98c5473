"""Real processes with state folders of their own, which share only PostgreSQL, Redis and S3."""

import json
from base64 import b64encode
from contextlib import ExitStack, closing

import numpy as np
import requests
import wfdb

from ecgarchive.formats import write_recording
from ecgarchive.synthetic import synthetic_ecg
from tests.deployment import Deployment, cluster_variables


def test_machines_that_share_no_disk(tmp_path, s3_server):
    for name, duration_s in (("long", 400), ("short", 10)):
        write_recording(synthetic_ecg(duration_s, 250), tmp_path / f"{name}.hea")
    with cluster_variables() as variables, ExitStack() as stack:
        variables |= s3_server.variables()
        variables |= {"ECGARCHIVE_LOG_FORMAT": "json", "ECGARCHIVE_METRICS_TOKEN": "scraper"}

        def machine(name):
            (tmp_path / name).mkdir()
            return stack.enter_context(closing(Deployment(tmp_path / name, variables)))

        first, second, third = map(machine, ("first", "second", "third"))
        servers = [each.start("serve", "--port", "0", "--no-worker") for each in (first, second)]
        third.start("worker", "--queue", "short", "--no-scheduler")
        adding = [first.start("user", "add", r, "--role", r) for r in ("uploader", "physician")]
        uploader, physician = (process.finish().splitlines()[-1] for process in adding)
        first.await_server(servers[0])
        second.await_server(servers[1])

        data = (tmp_path / "long.dat").read_bytes()
        announced = {
            "Upload-Length": str(len(data)),
            "Upload-Metadata": f"filename {b64encode(b'long.dat').decode()}",
        }
        upload_id = first.call("POST", "uploads/", uploader, headers=announced).json()["id"]
        for web, offset, piece in ((first, 0, data[:999]), (second, 999, data[999:])):
            headers = {
                "Upload-Offset": str(offset),
                "Content-Type": "application/offset+octet-stream",
            }
            in_chunks = iter([piece[:500], piece[500:]])
            sent = web.call(
                "PATCH", f"uploads/{upload_id}/", uploader, headers=headers, data=in_chunks
            )
            assert sent.status_code == 204, sent.text
        long = first.upload(uploader, [tmp_path / "long.hea"], uploads=upload_id, patient="MRN-X")
        short = second.upload(uploader, list(tmp_path.glob("short.*")), patient="MRN-X")
        first.await_stored(short, uploader)
        assert first.call("GET", long, uploader).json()["status"] == "queued"

        third.start("worker", "--queue", "long")
        second.await_stored(long, uploader)
        reference = wfdb.rdrecord(tmp_path / "long", physical=False).d_signal.T
        for web in (first, second, second, second):
            body = web.call("GET", long + "segment/?start=300&duration=10", physician).json()
            samples = [channel["samples"] for channel in body["channels"]]
            np.testing.assert_array_equal(samples, reference[:, 75_000:77_500])

        with requests.Session() as scraper:
            scraper.trust_env = False
            metrics = scraper.get(
                f"{second.url}/metrics", headers={"Authorization": "Bearer scraper"}
            )
        assert '<uuid:id>/segment/",status="200"} 3.0' in metrics.text
        assert 'ecgarchive_recordings{status="stored"} 2.0' in metrics.text
        logged = [json.loads(line) for line in servers[1].output.splitlines() if line[:1] == "{"]
        assert sum(line.get("route", "").endswith("segment/") for line in logged) == 3
        assert "MRN-X" not in servers[1].output
        for each in (first, second, third):
            assert not any((each.home / "blobs").iterdir())
            assert not (each.home / "secret-key").exists()
