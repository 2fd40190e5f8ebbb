"""Django in one file, for gunicorn. It says how many bytes of a request's body it could read."""

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path

settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["127.0.0.1"], SECRET_KEY="none")
urlpatterns = [path("", lambda request: HttpResponse(b"took " + request.body))]
application = get_wsgi_application()
