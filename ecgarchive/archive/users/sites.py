"""Find the site that a user or a command means."""

from django.core.exceptions import ValidationError

from ecgarchive.archive.errors import NotFoundError, RequestError
from ecgarchive.archive.models import Site, User
from ecgarchive.archive.users.accounts import DEFAULT_SITE


def of_user(user: User, name: str | None, what: str = "patient") -> Site:
    """Return one of a user's sites. A user who has only one need not name it."""
    sites = {site.name: site for site in user.sites.order_by("name")}
    if name is None and len(sites) == 1:
        return sites.popitem()[1]
    if name is None:
        raise RequestError(f"Say in `site` whose {what} this is: {', '.join(sites)}.")
    if name not in sites:
        raise NotFoundError(f"You have no site {name!r}; yours are: {', '.join(sites)}.")
    return sites[name]


def find(name: str | None, may_create: bool = True) -> Site:
    """Return the named site or the only one. An archive with none gets the default site."""
    sites = {site.name: site for site in Site.objects.order_by("name")}
    if name is None and len(sites) == 1:
        return sites.popitem()[1]
    if name in (None, DEFAULT_SITE) and not sites:
        unsaved = Site(pk=0, name=DEFAULT_SITE)
        return Site.objects.get_or_create(name=DEFAULT_SITE)[0] if may_create else unsaved
    if name is None:
        raise RequestError(f"Say with --site whose patients these are: {', '.join(sites)}.")
    if name not in sites:
        raise NotFoundError(
            f"There is no site {name!r}; `ecgarchive user add NAME --site` creates one."
        )
    return sites[name]


def for_command(name: str | None, flag: str = "--site") -> Site:
    """Return the named site, which is created if it is new; or else the only or default one."""
    if name is None:
        known = list(Site.objects.order_by("name").values_list("name", flat=True))
        if len(known) > 1 and DEFAULT_SITE not in known:
            raise RequestError(f"Say with {flag} which site is meant: {', '.join(known)}.")
        name = known[0] if len(known) == 1 else DEFAULT_SITE
    try:
        Site._meta.get_field("name").clean(name.strip(), None)
    except ValidationError as error:
        raise RequestError(f"Check the site's name: {' '.join(error.messages)}") from error
    return Site.objects.get_or_create(name=name.strip())[0]
