"""Describe what the routes of a Holter's review take and give."""

from typing import Any

from rest_framework import serializers

from ecgarchive.api.serializers.requests import finite
from ecgarchive.api.serializers.strict import StrictInput, StrictParameters
from ecgarchive.api.serializers.summary import MomentSerializer
from ecgarchive.archive.holter.decisions import MAX_STRIP_S
from ecgarchive.archive.holter.events import AUTOMATIC, SOURCES
from ecgarchive.archive.models import Strip
from ecgarchive.archive.retrieval.analyses import State
from ecgarchive.summary.thumbnail import listed, shown_unit

MAX_BEATS_S = 48 * 3600


def _seconds(help_text: str, **options: Any) -> serializers.FloatField:
    return serializers.FloatField(validators=[finite], help_text=help_text, **options)


def _source(**options: Any) -> Any:
    return serializers.ChoiceField(SOURCES, **options)


def _caption(**options: Any) -> serializers.CharField:
    return serializers.CharField(allow_blank=True, max_length=Strip.MAX_CAPTION, **options)


class EventsQuerySerializer(StrictParameters):
    source = _source(required=False, help_text="Default: both.")
    kind = serializers.CharField(required=False, help_text="One of those in `kinds`.")
    at = _seconds("Give the page with the first event from this second on.", required=False)
    page = serializers.IntegerField(required=False, min_value=1)
    page_size = serializers.IntegerField(required=False, min_value=1)


class BeatsQuerySerializer(StrictParameters):
    start = _seconds("Seconds from the first sample.", default=0, min_value=0)
    duration = _seconds("Seconds.", default=MAX_BEATS_S, min_value=0, max_value=MAX_BEATS_S)


class NewDismissalSerializer(StrictInput):
    source = _source(default=AUTOMATIC)
    kind = serializers.CharField()
    start_s = _seconds("The event's own.")


class NewStripSerializer(StrictInput):
    start_s = _seconds("Seconds from the first sample.", min_value=0)
    duration_s = _seconds("Seconds.", default=10, min_value=1, max_value=MAX_STRIP_S)
    leads = serializers.ListField(
        child=serializers.JSONField(),
        required=False,
        max_length=100,
        help_text="Labels as text, or indices as numbers. Default: the first three ECG leads.",
    )
    caption = _caption(default="")

    def validate_leads(self, leads: list[object]) -> list[object]:
        if not all(type(lead) in (str, int) for lead in leads):
            raise serializers.ValidationError("Give labels as text, or indices as whole numbers.")
        return leads


class CaptionSerializer(StrictInput):
    caption = _caption()


class _Decision(serializers.Serializer):
    id = serializers.UUIDField()
    start_s = serializers.FloatField()
    duration_s = serializers.FloatField()
    author = serializers.CharField()
    at = serializers.DateTimeField()


class DismissalSerializer(_Decision):
    source = _source()
    kind = serializers.CharField()


class StripSerializer(_Decision):
    leads = serializers.ListField(child=serializers.IntegerField())
    caption = serializers.CharField()


class HolterEventSerializer(serializers.Serializer):
    number = serializers.IntegerField(help_text="Its place among those asked for, from 1.")
    source = _source()
    kind = serializers.CharField()
    description = serializers.CharField()
    start_s = serializers.FloatField()
    duration_s = serializers.FloatField()
    n_beats = serializers.IntegerField(allow_null=True)
    bpm = serializers.IntegerField(allow_null=True)
    dismissal = DismissalSerializer(allow_null=True)


class EventCountSerializer(serializers.Serializer):
    source = _source()
    kind = serializers.CharField()
    title = serializers.CharField()
    n_events = serializers.IntegerField(help_text="With the dismissed ones.")
    n_dismissed = serializers.IntegerField()


class SearchSerializer(serializers.Serializer):
    search = serializers.ChoiceField([each.value for each in State], source="found.state")
    statement = serializers.CharField(help_text="Show this beside all that was found.")


class EventsPageSerializer(SearchSerializer):
    kinds = EventCountSerializer(many=True)
    count = serializers.IntegerField()
    next = serializers.URLField(allow_null=True)
    previous = serializers.URLField(allow_null=True)
    results = HolterEventSerializer(many=True)


class HolterFiguresSerializer(serializers.Serializer):
    start_s = serializers.FloatField()
    duration_s = serializers.FloatField()
    n_beats = serializers.IntegerField()
    mean_bpm = serializers.FloatField(allow_null=True)
    slowest = MomentSerializer(allow_null=True)
    fastest = MomentSerializer(allow_null=True)
    longest_rr = MomentSerializer(allow_null=True)
    n_pauses = serializers.IntegerField()
    n_fast_runs = serializers.IntegerField()
    n_slow_runs = serializers.IntegerField()
    n_unusual_beats = serializers.IntegerField()
    n_unusual_runs = serializers.IntegerField()
    irregular_s = serializers.FloatField()
    noise_s = serializers.FloatField()


class HoursSerializer(SearchSerializer):
    total = HolterFiguresSerializer(allow_null=True)
    hours = HolterFiguresSerializer(many=True)


class MeanBeatSerializer(serializers.Serializer):
    """One lead. `values` are in `unit`, and null if the lead showed none of these beats."""

    label = serializers.CharField()  # type: ignore[assignment]
    unit = serializers.CharField()
    sampling_rate = serializers.FloatField()
    values = serializers.ListField(child=serializers.FloatField(allow_null=True))

    def to_representation(self, instance: Any) -> dict[str, Any]:
        unit, factor = shown_unit(instance)
        described = {"label": instance.label, "unit": unit, "sampling_rate": instance.sampling_rate}
        return described | {"values": listed(instance.physical() * factor)}


class FamilySerializer(serializers.Serializer):
    n_beats = serializers.IntegerField()
    is_dominant = serializers.BooleanField()
    is_unusual = serializers.BooleanField()
    examples_s = serializers.ListField(child=serializers.FloatField())
    mean_beat = MeanBeatSerializer(many=True, source="mean_beat.channels")


class FamiliesSerializer(SearchSerializer):
    families = FamilySerializer(many=True, source="found.analysis.families")


class BeatsSerializer(SearchSerializer):
    """The lists have an item for each beat."""

    times_s = serializers.ListField(child=serializers.FloatField())
    rr_s = serializers.ListField(
        child=serializers.FloatField(allow_null=True),
        help_text="The interval that ends at the beat. Null in noise and in a dismissed event.",
    )
    families = serializers.ListField(
        child=serializers.IntegerField(), help_text="An index into the families, or -1."
    )
    is_unusual = serializers.ListField(child=serializers.BooleanField())
