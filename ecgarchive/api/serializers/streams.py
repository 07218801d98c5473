"""Parse the bodies of the routes under streams/, and describe their answers."""

from datetime import datetime
from typing import Any

import orjson
from rest_framework import serializers

from ecgarchive.api.serializers.requests import CodecField, OptionsField, finite
from ecgarchive.api.serializers.strict import StrictInput
from ecgarchive.archive.errors import RequestError
from ecgarchive.archive.models import Patient, Sex
from ecgarchive.archive.streams.opening import MAX_CHANNELS, Opening
from ecgarchive.archive.streams.pieces import Piece
from ecgarchive.formats.leads import describe_channel
from ecgarchive.formats.units import normalise_unit
from ecgarchive.recording import ChannelInfo


class StreamChannelSerializer(StrictInput):
    """One signal: physical = (sample - baseline) / gain, in `unit`."""

    label = serializers.CharField(max_length=100)  # type: ignore[assignment]
    sampling_rate = serializers.FloatField(validators=[finite], help_text="In Hz.")
    gain = serializers.FloatField(validators=[finite])
    baseline = serializers.FloatField(default=0, validators=[finite])
    unit = serializers.CharField(max_length=40, allow_blank=True, help_text="Such as mV.")
    adc_bits = serializers.IntegerField(default=0, min_value=0, max_value=32)


class StreamPatientSerializer(StrictInput):
    name = serializers.CharField(required=False, max_length=Patient.MAX_NAME)
    birth_date = serializers.DateField(required=False)
    sex = serializers.ChoiceField(Sex.choices, required=False)


class OpeningSerializer(StrictInput):
    patient = serializers.CharField(
        max_length=Patient.MAX_NUMBER, help_text="The medical record number."
    )
    stated_patient = StreamPatientSerializer(
        required=False, help_text="What the device says. If the chart differs, the stream is held."
    )
    start_time = serializers.CharField(
        allow_null=True, max_length=40, help_text="ISO 8601, with a zone if that is known."
    )
    channels = serializers.ListField(
        child=StreamChannelSerializer(), min_length=1, max_length=MAX_CHANNELS
    )
    location = serializers.CharField(required=False, max_length=200, help_text="Such as a bed.")
    site = serializers.CharField(required=False, help_text="Needed from users of several sites.")
    codec = CodecField(default="lossless", help_text="That of the stored recording.")
    target = serializers.CharField(required=False, allow_null=True, max_length=500)
    options = OptionsField(required=False, help_text="The codec's, as a JSON object.")

    def validate_start_time(self, text: str | None) -> datetime | None:
        try:
            return datetime.fromisoformat(text) if text else None
        except ValueError:
            raise serializers.ValidationError("Give a time such as 2024-05-06T09:15:00Z.") from None

    def opening(self) -> Opening:
        asked, metadata = self.values(), dict[str, Any]()
        if stated := asked.get("stated_patient"):
            metadata["patient"] = {key: str(value) for key, value in stated.items()}
        if location := asked.get("location"):
            metadata["acquisition"] = {"location": location}
        return Opening(
            channels=[_channel(index, **each) for index, each in enumerate(asked["channels"])],
            metadata=metadata,
            options=asked.get("options", {}),
            target=asked.get("target"),
            **{name: asked[name] for name in ("patient", "start_time", "codec")},
        )


def _channel(index: int, label: str, unit: str, baseline: float, **rest: Any) -> ChannelInfo:
    baseline = int(baseline) if baseline == int(baseline) and abs(baseline) < 2**53 else baseline
    return describe_channel(label, index, unit=normalise_unit(unit), baseline=baseline, **rest)


class PieceSerializer(serializers.Serializer):
    # For the schema alone: `parse_piece` takes far less time over each sample.

    start_s = serializers.FloatField(min_value=0, help_text="Seconds from `start_time`.")
    samples = serializers.ListField(
        child=serializers.ListField(child=serializers.IntegerField(allow_null=True)),
        help_text="A list for each channel, with null for a missing sample.",
    )


def parse_piece(body: bytes) -> Piece:
    try:
        sent = orjson.loads(body)
    except orjson.JSONDecodeError:
        sent = None
    if not (
        isinstance(sent, dict)
        and sent.keys() == {"start_s", "samples"}
        and type(sent["start_s"]) in (int, float)
        and isinstance(sent["samples"], list)
        and len(sent["samples"]) <= MAX_CHANNELS
        and all(isinstance(each, list) for each in sent["samples"])
    ):
        raise RequestError(
            "A piece is a JSON object of just `start_s`, a number, and `samples`, which has a list "
            "of integers for each channel."
        )
    return Piece(sent["start_s"], sent["samples"])


class PieceReceiptSerializer(serializers.Serializer):
    recording_id = serializers.UUIDField(help_text="The recording that the piece ends in.")
    n_new_samples = serializers.IntegerField(help_text="0 for a piece that was sent before.")
