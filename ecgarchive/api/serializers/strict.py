"""Provide the bases of the serializers that parse a request.

They have comments in place of docstrings, which the schema would show for every subclass.
"""

from typing import Any

from rest_framework import serializers


class Input(serializers.Serializer):
    def values(self) -> dict[str, Any]:
        self.is_valid(raise_exception=True)
        return self.validated_data


# A misspelt field that was ignored could silently change how data is read or kept.
class StrictInput(Input):
    _noun = "field"

    def to_internal_value(self, data: Any) -> Any:
        given = data.keys() - {"csrfmiddlewaretoken"} if isinstance(data, dict) else set()
        if unknown := given - self.fields.keys():
            refusal = f"Unknown {self._noun}; use {', '.join(self.fields)}."
            raise serializers.ValidationError({min(unknown): [refusal]})
        return super().to_internal_value(data)


class StrictParameters(StrictInput):
    _noun = "parameter"
