import io

from django.core.management import call_command


def test_the_migrations_match_the_models(db):
    said = io.StringIO()
    call_command("makemigrations", check=True, dry_run=True, stdout=said)
    assert "No changes" in said.getvalue()
