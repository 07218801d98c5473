from datetime import datetime

from django import template
from django.urls import reverse
from django.utils.html import format_html

register = template.Library()


@register.simple_tag(takes_context=True)
def nav_link(context: template.RequestContext, name: str, label: str, *also: str) -> str:
    """Marked as current on the route `name`, and on those named in `also`."""
    match = context.request.resolver_match
    current = "page" if match and match.url_name in (name, *also) else "false"
    return format_html('<a href="{}" aria-current="{}">{}</a>', reverse(name), current, label)


@register.filter
def duration(length_s: float) -> str:
    if length_s < 60:
        return f"{length_s:.3g} s"
    minutes, seconds = divmod(round(length_s), 60)
    if minutes < 60:
        return f"{minutes} min {seconds} s" if seconds else f"{minutes} min"
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes} min" if minutes else f"{hours} h"


@register.filter
def clock_time(start_time: str) -> str:
    """A recording's start as its own clock showed it."""
    moment = datetime.fromisoformat(start_time)
    return f"{moment.day} {moment:%b %Y, %H:%M:%S %Z}".strip()
