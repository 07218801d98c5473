"""Count the small beats that lossy targets lose in the first 30 s of mitdb recording 208."""

from collections.abc import Iterator

import ecgarchive
from benchmarks.common import by_block, data_folder, print_table, signals
from benchmarks.fidelity import SAME_BEAT_S, distances_s, xqrs
from ecgarchive import Channel
from ecgarchive.dsp.qrs import Places, detect_beats
from ecgarchive.source import Excerpt, load


def our_detector(lead: Channel) -> Places:
    return detect_beats(lead.samples, lead.sampling_rate, lead.step_uv)


def rows() -> Iterator[list[object]]:
    recording = load(Excerpt(signals(data_folder() / "mitdb/208.hea"), 0, 30))
    for target in ("prdn=9", "rms_uv=10,peak_uv=50"):
        for codec in ("epe", "spiht", "beat"):
            decoded = ecgarchive.decompress(ecgarchive.compress(recording, codec, target))
            row: list[object] = [f"`{target}`", f"`{codec}`"]
            for before, after in zip(recording.channels, decoded.channels, strict=True):
                for detect in (our_detector, xqrs):
                    shifts_s = distances_s(detect(before), detect(after), before.sampling_rate)
                    row.append(f"{(shifts_s > SAME_BEAT_S).sum()} of {len(shifts_s)}")
                row.append(f"{by_block('peak_uv', before, after, 0)[0]:.0f}")
            yield row


def main() -> None:
    columns = [
        f"Lead {n}: {name}"
        for n in (1, 2)
        for name in ("lost, our detector", "lost, XQRS", "peak error, µV")
    ]
    print_table("Beats lost in 30 s of record 208", ["Target", "Codec", *columns], rows())
