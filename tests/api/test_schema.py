"""The interface is pinned: docs/openapi.json is the schema that the service gives."""

import io
import json

from django.core.management import call_command

from tests.conftest import ROOT

UPDATE = (
    "The API differs from docs/openapi.json. It may only grow. If it has, run `make schema`, "
    "read the difference, and commit it."
)


def test_the_served_schema_is_the_committed_one(hospital):
    committed = json.loads((ROOT / "docs/openapi.json").read_text())
    assert hospital.get("schema/").json() == committed, UPDATE


def test_the_schema_is_valid_openapi():
    schema = io.StringIO()
    call_command("spectacular", validate=True, fail_on_warn=True, stdout=schema)
    assert "application/problem+json" in schema.getvalue()
