"""A Griffe extension. It fills in the docstrings that r2bo completes as it is imported."""

import inspect
from typing import Any

import griffe


class SharedDocstrings(griffe.Extension):
    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        names = [str(decorator.value) for decorator in cls.decorators]
        if cls.docstring is not None and "with_shared_docstring" in names:
            cls.docstring.value = inspect.getdoc(griffe.dynamic_import(cls.path))
