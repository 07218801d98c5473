from django.contrib.auth.views import LoginView, LogoutView
from django.urls import include, path
from django.views.generic import RedirectView

urlpatterns = [
    path("", RedirectView.as_view(pattern_name="docs")),
    path("login/", LoginView.as_view(), name="login"),
    path("logout/", LogoutView.as_view(), name="logout"),
    path("", include("ecgarchive.api.urls")),
]

handler400 = "ecgarchive.api.problems.bad_request"
handler404 = "ecgarchive.api.problems.not_found"
handler500 = "ecgarchive.api.problems.server_error"
