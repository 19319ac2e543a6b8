"""Which methods of its parents a subclass replaces."""

from typing import Any

_OF_EVERY_CLASS = {"__dict__", "__weakref__", "__init__", "__repr__", "__str__", "extra_repr"}


def replaced_methods(kind: type, *parents: type) -> set[str]:
    """Return the names of the parents' methods and properties that `kind` defines anew.

    Those that only build or print an object are left out.
    """
    known = {base for parent in parents for base in parent.__mro__}
    if kind in known:
        return set()
    names = {name for base in known for name in vars(base)} - _OF_EVERY_CLASS
    replaced = set()
    for base in kind.__mro__:
        defined = names & vars(base).keys()
        names -= defined  # later classes are not asked for those
        if base not in known:
            replaced |= {name for name in defined if _is_code(vars(base)[name])}
    return replaced


def _is_code(attribute: Any) -> bool:
    return callable(attribute) or hasattr(attribute, "__get__")
