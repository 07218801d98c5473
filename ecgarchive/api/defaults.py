"""Define the defaults that all REST routes share, such as paging and content negotiation."""

import re
from collections.abc import Iterable
from typing import Any

from rest_framework.exceptions import ParseError, ValidationError
from rest_framework.negotiation import DefaultContentNegotiation
from rest_framework.pagination import PageNumberPagination
from rest_framework.parsers import FormParser, JSONParser, MultiPartParser
from rest_framework.renderers import BaseRenderer
from rest_framework.request import Request

from ecgarchive.archive.db.paging import KeysFirst


class JsonParser(JSONParser):
    def parse(self, *args: Any, **options: Any) -> Any:
        try:
            return super().parse(*args, **options)
        except RecursionError:
            raise ParseError("The JSON is nested too deeply.") from None


JSON_OR_FORM = (JsonParser, FormParser, MultiPartParser)


class Pages(PageNumberPagination):
    django_paginator_class = KeysFirst
    page_size = 50
    page_size_query_param = "page_size"
    max_page_size = 500

    def get_page_size(self, request: Request) -> int | None:
        """Refuse a malformed page size, which the framework would silently ignore."""
        asked = request.query_params.get("page_size")
        if asked and not re.fullmatch("[1-9][0-9]{0,17}", asked):
            raise ValidationError({"page_size": ["Give a whole number above zero."]})
        return super().get_page_size(request)


class IgnoreAccept(DefaultContentNegotiation):
    """The route and `format=` decide what comes back, so `Accept: text/csv` is no error."""

    def select_renderer(
        self, request: Request, renderers: Iterable[BaseRenderer], format_suffix: str | None = None
    ) -> tuple[BaseRenderer, str]:
        renderer = next(iter(renderers))
        return renderer, renderer.media_type
