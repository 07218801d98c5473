"""Define the `user` commands. A secret is always printed last, for scripts to read."""

from enum import StrEnum
from typing import Annotated

import typer

from ecgarchive.cli.commands.starting import start

app = typer.Typer(no_args_is_help=True, help="Manage users and their secrets.")


class RoleName(StrEnum):
    UPLOADER = "uploader"
    PHYSICIAN = "physician"
    ADMIN = "admin"


_Days = Annotated[
    int | None, typer.Option(help="Days until the token expires. Default: it does not.")
]


@app.command()
def add(
    name: str,
    role: Annotated[RoleName, typer.Option()],
    site: Annotated[
        list[str] | None,
        typer.Option(help="May be repeated. A new name creates a site. Default: `default`."),
    ] = None,
    token_days: _Days = None,
) -> None:
    """Add a user, and print a password and an API token."""
    start()
    from ecgarchive.archive.users import console

    login = console.add_user(name, role.value, site or (), token_days)
    sites = ", ".join(login.user.sites.values_list("name", flat=True))
    typer.echo(f"Added {name} as {role} at {sites}. These secrets are shown only once.")
    if login.password:
        typer.echo(f"Password: {login.password}")
    typer.echo(f"API token:\n{login.token}")


@app.command()
def token(name: str, days: _Days = None) -> None:
    """Print a new API token. The user's other tokens stay valid."""
    start()
    from ecgarchive.archive.users import console

    typer.echo(console.issue_token(name, days))


@app.command()
def password(name: str) -> None:
    """Print a new password, and end the user's sessions."""
    start()
    from ecgarchive.archive.users import accounts, console

    new = console.reset_password(name)
    if accounts.find_user(name).oidc_subject:
        typer.echo(
            "Warning: this password bypasses the user's single sign-on, until `ecgarchive user "
            "link` is run again.",
            err=True,
        )
    typer.echo(new)


@app.command()
def revoke(name: str) -> None:
    """Revoke all of a user's tokens, the password, the sessions and single sign-on."""
    start()
    from ecgarchive.archive.users import console

    n_tokens = console.revoke(name)
    typer.echo(f"Revoked the password of {name}, and {n_tokens} token(s).")


@app.command()
def link(
    name: str,
    subject: str,
    keep_tokens: Annotated[
        bool, typer.Option("--keep-tokens", help="Leave the user's API tokens valid.")
    ] = False,
) -> None:
    """Let the person with this OpenID Connect subject sign on as the user.

    The user's password, sessions and tokens end.
    """
    start()
    from ecgarchive.archive.users import console

    n_tokens = console.link(name, subject, keep_tokens)
    typer.echo(f"{name} now logs in by single sign-on, and has no password.")
    typer.echo("The tokens stay valid." if keep_tokens else f"Revoked {n_tokens} token(s).")


@app.command("list")
def list_users() -> None:
    """Show every user, with role and sites."""
    start()
    from ecgarchive.archive.models import User

    for user in User.objects.prefetch_related("sites").order_by("username"):
        sites = ", ".join(site.name for site in user.sites.all())
        typer.echo(f"{user.username}\t{user.role}\t{sites}")
