"""A Griffe extension for attributes that carry their description in a call or in a comment."""

import ast
from typing import Any

import griffe


class DescribedFields(griffe.Extension):
    """Reads `name: type = helper(default, "description", ...)` and `name: type  # description` in a class."""

    def on_attribute_instance(self, *, node: Any, attr: griffe.Attribute, **_: Any) -> None:
        """Rewrite one attribute, if it has one of these forms."""
        if attr.docstring or not (attr.parent and attr.parent.is_class):
            return
        call = getattr(node, "value", None)
        text = getattr(call.args[1], "value", None) if isinstance(call, ast.Call) and call.args[1:] else None
        if not isinstance(text, str):
            comment = attr.lines[0].partition("  # ")[2] if attr.lines else ""
            if comment and not comment.startswith(("type:", "noqa")):
                attr.docstring = griffe.Docstring(comment, parent=attr)
            return
        limits = {word.arg: ast.unparse(word.value) for word in call.keywords}
        notes = [f"{name} `{limits[name]}`" for name in ("low", "high", "choices") if name in limits]
        attr.docstring = griffe.Docstring(f"{text} ({', '.join(notes)})" if notes else text, parent=attr)
        attr.value = ast.unparse(call.args[0]) if attr.annotation else None
