from django.urls import path

from ecgarchive.web.admin import audit, charts, keeping, queue, savings, upload, users

urlpatterns = [
    path("upload/", upload.upload, name="upload"),
    path("upload/recent/", upload.recent, name="upload-recent"),
    path("upload/<uuid:id>/retry/", queue.retry, name="retry"),
    path("admin/", savings.dashboard, name="admin-savings"),
    path("admin/queue/", queue.queue, name="admin-queue"),
    path("admin/patients/", charts.search, name="admin-patients"),
    path("admin/patients/<uuid:id>/", charts.patient, name="admin-patient"),
    path("admin/patients/<uuid:id>/merge/", charts.merge, name="admin-merge"),
    path("admin/recordings/<uuid:id>/", charts.recording, name="admin-recording"),
    path("admin/recordings/<uuid:id>/keep/", keeping.act, name="admin-keep"),
    path("admin/keeping/", keeping.overview, name="admin-keeping"),
    path("admin/keeping/<int:id>/", keeping.site_policy, name="admin-policy"),
    path("admin/audit/", audit.log, name="admin-audit"),
    path("admin/users/", users.listing, name="admin-users"),
    path("admin/users/<int:id>/", users.one, name="admin-user"),
]
