from typing import Any

from drf_spectacular.openapi import AutoSchema

from ecgarchive.api.problems import MEDIA_TYPE

_PROBLEM = {
    "type": "object",
    "properties": {
        "type": {"type": "string"},
        "title": {"type": "string"},
        "status": {"type": "integer"},
        "detail": {"type": "string"},
        "errors": {"type": "object", "description": "Messages by field, on a 400."},
    },
    "required": ["type", "title", "status", "detail"],
}


class SchemaWithProblems(AutoSchema):
    def get_operation(self, *args: Any, **options: Any) -> dict[str, Any] | None:
        operation = super().get_operation(*args, **options)
        if operation:
            operation["responses"]["default"] = {
                "description": "An RFC 9457 problem document.",
                "content": {MEDIA_TYPE: {"schema": _PROBLEM}},
            }
        return operation
