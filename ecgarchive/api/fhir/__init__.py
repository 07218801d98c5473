"""The FHIR R4 routes. docs/api.md describes them."""
