"""A Django site with logins and two languages, whose pages send no `Vary`: `python FILE PORT`."""

import sys

from django.conf import settings
from django.core.management import execute_from_command_line
from django.http import HttpResponse
from django.urls import path
from django.utils.translation import gettext


def without_vary(respond):
    """As a careless view, or a server in between, has it."""

    def middleware(request):
        response = respond(request)
        del response["Vary"]
        return response

    return middleware


def page(request):
    text = f"{gettext('Monday')}, {request.session.get('user', 'guest')}"
    return HttpResponse(text, headers={"Cache-Control": "public, max-age=600"})


def log_in(request, user):
    request.session["user"] = user
    return HttpResponse()


def style(request):
    return HttpResponse("p {}", "text/css", headers={"Cache-Control": "max-age=600"})


urlpatterns = [path("", page), path("login/<user>", log_in), path("site.css", style)]

if __name__ == "__main__":
    settings.configure(
        ROOT_URLCONF=__name__,
        SECRET_KEY="for tests",
        ALLOWED_HOSTS=["*"],
        SESSION_COOKIE_NAME="visitor",
        SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
        MIDDLEWARE=[
            f"{__name__}.without_vary",
            "django.contrib.sessions.middleware.SessionMiddleware",
            "django.middleware.locale.LocaleMiddleware",
        ],
    )
    execute_from_command_line(["site", "runserver", "--noreload", f"127.0.0.1:{sys.argv[1]}"])
