"""Parse form fields and query parameters into the arguments of the use cases."""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema_field
from rest_framework import serializers

from ecgarchive.api.renderers.segments import FORMS
from ecgarchive.api.serializers.strict import Input, StrictInput, StrictParameters
from ecgarchive.archive.ingest.uploads import IncomingFile, Upload
from ecgarchive.archive.models import Patient
from ecgarchive.archive.retrieval.reads import Selection
from ecgarchive.comparison import DEFAULT_STRETCH_S
from ecgarchive.formats.pdf import GAINS, LAYOUTS, SPEEDS, Paper

_LISTS = ("files", "uploads")


def finite(value: float) -> None:
    if not math.isfinite(value):
        raise serializers.ValidationError("Give a finite number.")


def _split_at_commas(values: Iterable[str]) -> list[str]:
    return [name for part in ",".join(values).split(",") if (name := part.strip())]


# Copies its fields shallowly, because DRF's deep copy takes longer than validating them. All
# requests then share the child field of a list. No docstring, because the schema would show it.
class _QuickSerializer(Input):
    _built: ClassVar[dict[type, dict[str, serializers.Field]]] = {}

    def get_fields(self) -> dict[str, serializers.Field]:
        if type(self) not in self._built:
            self._built[type(self)] = super().get_fields()
        return {name: copy.copy(field) for name, field in self._built[type(self)].items()}


class CodecField(serializers.CharField):
    """A codec's name. The use case validates it, and `api.schema` lists the names."""


class OptionsField(serializers.JSONField):
    """A codec's options. The use case validates them, and `api.schema` lists them."""

    def to_internal_value(self, data: Any) -> Any:
        if not isinstance(options := super().to_internal_value(data), dict):
            raise serializers.ValidationError('Give a JSON object, such as {"name": true}.')
        return options


@extend_schema_field(OpenApiTypes.BINARY)
class _File(serializers.FileField):
    pass


class UploadSerializer(_QuickSerializer, StrictInput):
    files = serializers.ListField(
        child=_File(allow_empty_file=True),
        required=False,
        help_text="All the files of one recording, such as a .hea and its .dat.",
    )
    uploads = serializers.ListField(
        child=serializers.UUIDField(),
        required=False,
        max_length=500,
        help_text="Ids of finished resumable uploads, beside `files` or in their place.",
    )
    patient = serializers.CharField(
        required=False,
        max_length=Patient.MAX_NUMBER,
        help_text="The medical record number. Default: the one that the file states.",
    )
    site = serializers.CharField(required=False, help_text="Needed from users of several sites.")
    codec = CodecField(required=False, help_text="Default: lossless.")
    target = serializers.CharField(
        required=False, max_length=500, help_text="Such as rms_uv=10,peak_uv=50."
    )
    options = OptionsField(required=False, help_text="The codec's, as a JSON object.")
    block_samples = serializers.IntegerField(required=False, min_value=0, max_value=2**53)
    format = serializers.CharField(
        required=False, help_text="Default: told from the content. `document` keeps any file."
    )
    sampling_rate = serializers.FloatField(
        required=False, validators=[finite], help_text="In Hz, for a file that states none."
    )
    unit = serializers.CharField(required=False, help_text="For a file that states none.")

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        """Refuse a repeated field, which could silently change how data is kept."""
        for name, values in self.initial_data.lists() if self.initial_data else ():
            if name not in _LISTS and len(values) > 1:
                raise serializers.ValidationError({name: "Give this field once."})
        if not attrs.get("files") and not attrs.get("uploads"):
            raise serializers.ValidationError({"files": "Send at least one file."})
        return attrs

    def incoming_files(self) -> list[IncomingFile]:
        files = self.values().get("files", ())
        return [IncomingFile(file.name, Path(file.temporary_file_path())) for file in files]

    def upload(self) -> Upload:
        asked = {name: value for name, value in self.values().items() if name not in _LISTS}
        return Upload(files=self.incoming_files(), **asked)


class SelectionSerializer(_QuickSerializer):
    start = serializers.FloatField(
        required=False, validators=[finite], help_text="Seconds from the first sample."
    )
    duration = serializers.FloatField(
        required=False, validators=[finite], help_text="Seconds. Default: to the end."
    )
    leads = serializers.ListField(
        child=serializers.CharField(allow_blank=True),
        required=False,
        help_text="Labels or indices, separated by commas. Default: all.",
    )

    def selection(self) -> Selection:
        asked = self.values()
        leads = _split_at_commas(asked.get("leads", ()))
        return Selection(
            asked.get("start"), asked.get("duration"), leads or None, asked.get("derived", False)
        )


class DocumentQuerySerializer(StrictParameters):
    download = serializers.BooleanField(
        default=False, help_text="Give the uploaded file byte for byte, as an attachment."
    )


class MedianBeatsQuerySerializer(StrictParameters):
    derived = serializers.BooleanField(
        default=False, help_text="Add the limb leads that follow from I and II."
    )


class SerialQuerySerializer(StrictParameters):
    previous = serializers.UUIDField(
        required=False, help_text="An earlier recording of this chart. Default: the previous ECG."
    )


class ExportQuerySerializer(StrictParameters):
    deidentify = serializers.BooleanField(
        default=False, help_text="Leave out names, numbers, dates and free text."
    )

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        """Refuse an empty `deidentify`, which would otherwise be read as "no"."""
        if len(given := self.initial_data.getlist("deidentify")) > 1 or "" in given:
            raise serializers.ValidationError({"deidentify": "Give true or false, once."})
        return attrs

    def deidentified(self) -> bool:
        return self.values()["deidentify"]


_PAPER = {"speed", "gain", "layout"}


def _paper_choice(choices: tuple[float | str, ...], help_text: str) -> serializers.ChoiceField:
    refusal = f"There is no {{input!r}}; use {', '.join(map(str, choices))}."
    return serializers.ChoiceField(
        choices,
        required=False,
        help_text=f"For a PDF. {help_text}",
        error_messages={"invalid_choice": refusal},
    )


class SegmentQuerySerializer(SelectionSerializer, ExportQuerySerializer):
    derived = serializers.BooleanField(
        default=False, help_text="Add the limb leads that follow from I and II."
    )
    format = serializers.ChoiceField(
        FORMS,
        default="json",
        error_messages={"invalid_choice": f"There is no {{input!r}}; use {', '.join(FORMS)}."},
    )
    speed = _paper_choice(SPEEDS, "In mm/s. Default: 25.")
    gain = _paper_choice(GAINS, "In mm/mV. Default: 10.")
    layout = _paper_choice(
        LAYOUTS, "Default: for the 12 standard leads 3x4, or 12x1 if short; or else strips."
    )

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        if attrs["format"] != "pdf" and (given := _PAPER & attrs.keys()):
            raise serializers.ValidationError({min(given): "This is only for format=pdf."})
        return super().validate(attrs)

    def paper(self) -> Paper:
        return Paper(**{name: v for name, v in self.values().items() if name in _PAPER})

    def selection(self) -> Selection:
        asked = super().selection()
        return replace(asked, derived=asked.derived or self.paper().needs_twelve_leads)


class CompareQuerySerializer(SelectionSerializer):
    duration = serializers.FloatField(
        required=False, validators=[finite], help_text=f"Seconds. Default: {DEFAULT_STRETCH_S}."
    )
    codecs = serializers.ListField(
        child=CodecField(allow_blank=True),
        required=False,
        help_text="Names, separated by commas. Default: all.",
    )
    target = serializers.CharField(
        required=False, max_length=500, help_text="One for all. Default: each codec's own."
    )

    def validate_codecs(self, value: list[str]) -> list[str]:
        return _split_at_commas(value)
