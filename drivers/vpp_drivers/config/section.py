"""The base of every part of the schema, and the wording of its errors."""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, TypeVar, cast

from pydantic import BaseModel, ConfigDict, GetPydanticSchema, ValidationError, model_validator
from pydantic_core import CoreSchema, ErrorDetails

from vpp_drivers.config.collector import collector_paused
from vpp_drivers.config.scalars import mistake
from vpp_drivers.errors import InputError, suggest

S = TypeVar("S", bound="Section")
T = TypeVar("T")

# Only the first mistake is told, and finding a million more takes long. Not every pydantic has `FailFast` for a dict.
_FAIL_FAST = GetPydanticSchema(lambda kind, handler: cast(CoreSchema, {**handler(kind), "fail_fast": True}))
Many = Annotated[tuple[T, ...], _FAIL_FAST]
Named = Annotated[dict[str, T], _FAIL_FAST]

_EXPECTED = {
    "float": "a number, such as 0.5",
    "finite": "a finite number",
    "int": "a whole number",
    "datetime": "a time, such as 2030-01-31T16:00",
    "date": "a date, such as 2030-12-25",
    "bool": "true or false",
    "string": "text",
    "list": "a list",
    "tuple": "a list",
    "dict": "keys with values",
    "model": "keys with values",
}
_BOUNDS = {"gt": "above", "ge": "of at least", "lt": "below", "le": "of at most"}


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, values: Any) -> Any:
        """A key with no value counts as left out."""
        if not isinstance(values, dict):
            return values
        known = _keys_of(cls)
        for key in values:
            if key not in known:
                raise mistake("the key is unknown", suggest(key, known), key)
        return {key: value for key, value in values.items() if value is not None}


@cache
def _keys_of(section: type[Section]) -> list[str]:
    return [field.alias or name for name, field in section.model_fields.items()]


def validate(section: type[S], values: Any, place: Callable[..., str]) -> S:
    """Raises the first mistake, placed by its keys."""
    try:
        with collector_paused():
            return section.model_validate(values)
    except ValidationError as errors:
        error = errors.errors()[0]
        # The branches of a union are tagged <like this>, and are no part of the user's file.
        keys = [part for part in error["loc"] if not (isinstance(part, str) and part.startswith("<"))]
        if inner := error.get("ctx", {}).get("key"):
            keys.append(inner)
        raise InputError(
            place(*keys),
            *_explain(
                error,
                secret=bool({"password", "token", "headers", "url", "read_token", "operators", "webhook"} & set(keys)),
            ),
        ) from None


def _explain(error: ErrorDetails, secret: bool) -> tuple[str, str]:
    context, kind, given = error.get("ctx", {}), error["type"], error["input"]
    shown = repr(given)[:60] if isinstance(given, str | int | float) and not secret else "the value"
    if kind == "mistake":
        return context["problem"], context["mend"]
    if kind == "missing":
        return "the key is missing", "Add it."
    if kind == "literal_error":
        return f"{shown} is not allowed", f"Use {context['expected']}."
    if kind in ("too_short", "string_too_short"):
        return "it is empty", "Fill it in."
    if bound := next((key for key in _BOUNDS if key in context), None):
        return f"{shown} is out of range", f"Give a value {_BOUNDS[bound]} {context[bound]:g}."
    if kind.startswith("date") and "outside expected range" in context.get("error", ""):
        return f"{shown} does not exist", "Check its day, month and time."
    if expected := _EXPECTED.get(kind.split("_")[0]):
        return f"{shown} is of the wrong kind", f"Give {expected}."
    return f"{shown} is not valid", f"{error['msg']}."
