"""Define the table by which DICOM peers find recordings."""

from django.db import models

from ecgarchive.archive.models.recordings import Recording
from ecgarchive.archive.models.sites import Site


class DicomInstance(models.Model):
    """A recording's UIDs and attributes as a DICOM instance; see `archive.dicom.index`.

    This is a cache. The patient's details are not in it, because they come from the chart. A row
    without a `sop_uid` stands for a recording that could not be read.
    """

    recording = models.OneToOneField(Recording, models.CASCADE, primary_key=True, related_name="+")
    site = models.ForeignKey(Site, models.PROTECT, related_name="+", db_index=False)
    chart_id = models.UUIDField(null=True)  # of the chart that it was in when it got its study

    study_uid = models.CharField(max_length=64, blank=True)
    study_date = models.CharField(max_length=8, blank=True)
    study_time = models.CharField(max_length=16, blank=True)
    study_id = models.CharField(max_length=16, blank=True)
    study_description = models.CharField(max_length=64, blank=True)
    accession = models.CharField(max_length=64, blank=True)
    referrer = models.CharField(max_length=200, blank=True)

    series_uid = models.CharField(max_length=64, blank=True)
    series_number = models.CharField(max_length=12, blank=True)
    series_description = models.CharField(max_length=64, blank=True)
    modality = models.CharField(max_length=16, blank=True)

    sop_uid = models.CharField(max_length=64, blank=True)
    sop_class = models.CharField(max_length=64, blank=True)
    instance_number = models.CharField(max_length=12, blank=True)
    content_date = models.CharField(max_length=8, blank=True)
    content_time = models.CharField(max_length=16, blank=True)

    class Meta:
        indexes = [
            models.Index(fields=["study_uid", "site"], name="instance_by_study"),
            models.Index(fields=["series_uid", "site"], name="instance_by_series"),
            models.Index(fields=["sop_uid", "site"], name="instance_by_uid"),
            models.Index(
                fields=["accession", "site"],
                opclasses=["varchar_pattern_ops", "int8_ops"],  # for a key such as A12*
                name="instance_by_accession",
            ),
            models.Index(fields=["study_date", "site"], name="instance_by_date"),
        ]

    def __str__(self) -> str:
        return f"DICOM instance of recording {self.pk}"
