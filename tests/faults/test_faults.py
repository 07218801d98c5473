"""The short form of `make bench ARGS=faults`."""

from tests.faults import stages
from tests.faults.campaign import campaign


def test_a_cluster_keeps_all_that_it_accepted(tmp_path):
    with campaign(tmp_path, is_cluster=True, seed=1) as run:
        run.inject(
            [
                ("kill_process", "web: rows committed"),
                ("kill_process", "worker: rows uncommitted"),
                ("kill_machine", "worker: blob written"),
                ("kill_at_random",),
                ("send_twice", "web: all files kept"),
                ("deliver_twice", "worker: blob proved"),
                ("outage", "database", "worker: rows uncommitted"),
                ("outage", "store", "worker: blob written"),
                ("kill_redis",),
            ]
        )
        verdict = run.verdict()
    assert verdict.findings == []
    assert verdict.statuses == {"stored": len(run.sender.parcels)}


def test_an_embedded_archive_keeps_all_that_it_accepted_and_the_audit_can_fail(tmp_path):
    with campaign(tmp_path, is_cluster=False, seed=1) as run:
        first, second = (run.sender.send(run.sender.parcel(codec="lossless")) for _ in range(2))
        run.inject(
            [
                ("kill_machine", "worker: models written"),
                ("kill_process", "web: all files kept"),
                ("outage", "disk", "web: body unread"),
                ("outage", "disk", "worker: job claimed"),
                ("kill_idle",),
                ("kill_process", "part: kept"),
                ("poison", stages.KILLS_PROCESS),
            ]
        )
        verdict = run.verdict()
        assert verdict.findings == []
        assert verdict.statuses == {"stored": len(run.sender.parcels) - 1, "failed": 1}
        assert verdict.n_models

        first.signal.channels[0].samples[7] += 1
        first.files[f"{first.label}.hea"] += b"\n"
        second.answers.append((202, "another id"))
        unsent = run.sender.parcel()
        unsent.answers.append((202, "an id that the archive forgot"))
        [(key,)] = run.rig.ask("sql", "SELECT max(key) FROM archive_blob WHERE key LIKE 'mod%%'")
        run.rig.ask("remove_object", key)
        run.rig.ask("sql", "UPDATE archive_recording SET status = 'queued' WHERE status = 'failed'")
        found = "\n".join(run.verdict(patience_s=0).findings)
    for expected in (
        f"wrong: samples of {first.label}",
        f"wrong: files of {first.label}",
        f"duplicated: {second.label}",
        f"lost: {unsent.label}",
        f"lost: object {key}",
        f"stuck: {stages.KILLS_PROCESS}",
        "stored_bytes, not",
    ):
        assert expected in found
