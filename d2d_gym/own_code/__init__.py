"""A user's own Python code: importing it apart from all other, telling what it holds, and which run it trained."""

from d2d_gym.own_code.installed import is_own_code
from d2d_gym.own_code.isolation import Code, Packed, code_of, entered
from d2d_gym.own_code.naming import (
    IMPORT_SPEC,
    Identity,
    identity_of,
    import_object,
    imported_digest,
    load_object,
)
from d2d_gym.own_code.records import remember_code, remembered_code

__all__ = [
    "IMPORT_SPEC",
    "Code",
    "Identity",
    "Packed",
    "code_of",
    "entered",
    "identity_of",
    "import_object",
    "imported_digest",
    "is_own_code",
    "load_object",
    "remember_code",
    "remembered_code",
]
