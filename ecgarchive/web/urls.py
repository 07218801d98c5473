from django.contrib.auth.views import LoginView, LogoutView
from django.urls import include, path

from ecgarchive.web import entrance, patients, report, viewer

urlpatterns = [
    path("", entrance.home, name="home"),
    path("login/", LoginView.as_view(template_name="web/login.html"), name="login"),
    path("logout/", LogoutView.as_view(), name="logout"),
    path("patients/", patients.search, name="patients"),
    path("patients/<uuid:id>/", patients.chart, name="patient"),
    path("recordings/<uuid:id>/", viewer.show, name="viewer"),
    path("recordings/<uuid:id>/report/", report.show, name="report"),
    path("", include("ecgarchive.web.admin.urls")),
]
