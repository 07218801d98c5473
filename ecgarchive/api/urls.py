from django.contrib.auth.decorators import login_required
from django.urls import URLPattern, URLResolver, include, path
from drf_spectacular.renderers import OpenApiJsonRenderer2
from drf_spectacular.views import SpectacularAPIView, SpectacularSwaggerSplitView

from ecgarchive.api import (
    catalogue,
    corrections,
    health,
    keeping,
    monitoring,
    oversight,
    recordings,
    resumable,
    users,
)

_docs = SpectacularSwaggerSplitView.as_view(template_name="api/docs.html")

_version_1: list[URLPattern | URLResolver] = [
    path("recordings/", recordings.Recordings.as_view()),
    path("recordings/<uuid:id>/", recordings.RecordingStatus.as_view(), name="recording"),
    path("recordings/<uuid:id>/retry/", recordings.Retry.as_view()),
    path("recordings/<uuid:id>/release/", corrections.Release.as_view()),
    path("recordings/<uuid:id>/move/", corrections.Move.as_view()),
    path("recordings/<uuid:id>/segment/", recordings.Segment.as_view()),
    path("recordings/<uuid:id>/quality/", recordings.Quality.as_view()),
    path("recordings/<uuid:id>/summary/", recordings.Summary.as_view()),
    path("recordings/<uuid:id>/original/", recordings.Original.as_view()),
    path("recordings/<uuid:id>/export/", recordings.Export.as_view()),
    path("recordings/<uuid:id>/compare/", recordings.Compare.as_view()),
    path("uploads/", resumable.Uploads.as_view()),
    path("uploads/<uuid:id>/", resumable.OneUpload.as_view(), name="resumable-upload"),
    path("recordings/<uuid:id>/delete/", keeping.Delete.as_view()),
    path("recordings/<uuid:id>/undelete/", keeping.Undelete.as_view()),
    path("recordings/<uuid:id>/legal-hold/", keeping.LegalHold.as_view()),
    path("recordings/<uuid:id>/verify/", keeping.Verify.as_view()),
    path("deleted/", keeping.Deleted.as_view()),
    path("integrity/", keeping.Integrity.as_view()),
    path("sites/<path:site>/policy/", keeping.Policy.as_view()),
    path("sites/<path:site>/ageing-dry-run/", keeping.AgeingDryRun.as_view()),
    path("patients/", catalogue.Patients.as_view()),
    path("patients/<uuid:id>/", corrections.OnePatient.as_view()),
    path("patients/<uuid:id>/merge/", corrections.Merge.as_view()),
    path("patients/<uuid:id>/models/", catalogue.PatientModels.as_view()),
    path("fhir/", include("ecgarchive.api.fhir.urls")),
    path("codecs/", catalogue.Codecs.as_view()),
    path("savings/", catalogue.Savings.as_view()),
    path("savings/breakdown/", oversight.Breakdown.as_view(), name="savings-breakdown"),
    path("queue/", oversight.Queue.as_view()),
    path("compare/", oversight.Trial.as_view()),
    path("users/", users.Users.as_view()),
    path("users/<int:user_id>/", users.OneUser.as_view()),
    path("users/<int:user_id>/password/", users.Password.as_view()),
    path("users/<int:user_id>/tokens/", users.Tokens.as_view()),
    path("users/<int:user_id>/tokens/<int:token_id>/revoke/", users.RevokeToken.as_view()),
    path("users/<int:user_id>/revoke/", users.Revoke.as_view()),
    path("audit/", catalogue.Audit.as_view()),
    path(
        "schema/",
        SpectacularAPIView.as_view(renderer_classes=[OpenApiJsonRenderer2]),
        name="schema",
    ),
    path("docs/", login_required(_docs), name="docs"),
]

urlpatterns = [
    path("api/v1/", include(_version_1)),
    path("healthz", health.alive),
    path("readyz", health.ready),
    path("metrics", monitoring.scrape),
]
