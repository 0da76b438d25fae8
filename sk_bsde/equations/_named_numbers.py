"""The `params` of a FunctionEquation: named numbers that its functions ask for as arguments."""

import dataclasses
import functools
import inspect
from collections.abc import Collection, Mapping
from typing import Any

from .._utils._validation import check_real
from .._utils._warnings import warn

# The arguments that come first. All other functions take (t, x).
_FIXED_ARGUMENTS = {
    "f": ("t", "x", "u", "du"),
    "g": ("x",),
    "Jumps.move": ("t", "x", "e"),
    "Event.value": ("t", "x", "u"),
}
# Further arguments that the solver supplies.
_SUPPLIED = {"f": ("u_at", "d2u")}
# The functions of each class of term.
_FUNCTIONS_OF_TERMS = {"Jumps": ("rate", "move"), "Event": ("value",)}
# The attribute that lists, for each function, the names that it asks for.
ASKED = "_names_asked"


def check_params(params: Any, taken: Collection[str]) -> None:
    """`taken` has the names that `set_params` already understands."""
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict of named numbers, or None; got {params!r}.")
    for name, value in params.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"A key of params must be a name for an argument; got {name!r}.")
        if name in taken:
            raise ValueError(
                f"params cannot have the key {name!r}, which set_params would confuse with the "
                f"equation's own {name}. Choose another name."
            )
        check_real(f"params[{name!r}]", value)


def names_asked(member: str, function: Any, params: Mapping[str, Any]) -> tuple[str, ...]:
    """The arguments with no default that a function names after its fixed ones."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a constant, or a function that does not tell
        return ()
    fixed = _FIXED_ARGUMENTS.get(member, ("t", "x"))
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    further = positional[len(fixed) :] + [a for a in arguments if a.kind == a.KEYWORD_ONLY]
    for name in (a.name for a in further if a.default is not a.empty and a.name in params):
        warn(f"{member} gives {name} a default, and so does not get params[{name!r}]. Remove it.")
    asked = [a.name for a in further if a.default is a.empty]
    missing = [name for name in asked if name not in (*params, *_SUPPLIED.get(member, ()))]
    # A decorator shows the arguments of the function inside it, and may supply some itself.
    if missing and not hasattr(function, "__wrapped__"):
        raise TypeError(
            f"{member} asks for {', '.join(missing)}, which params lacks; params has "
            f"{', '.join(params) or 'no names'}. {member} takes ({', '.join(fixed)}), and then "
            "any keys of params."
        )
    return tuple(name for name in asked if name in params)


def names_asked_by_terms(kind: type, terms: list[Any], params: Mapping[str, Any]) -> list[Any]:
    """For each term, the names that each of its functions asks for."""
    fields, label = _FUNCTIONS_OF_TERMS[kind.__name__], kind.__name__
    return [
        {f: names_asked(f"{label}.{f}", getattr(one, f), params) for f in fields} for one in terms
    ]


def with_params(equation: Any, member: str) -> Any:
    """A member as it was given; a function with the values that it asks for filled in."""
    given, asked = vars(equation).get(f"_{member}"), vars(equation).get(ASKED, {}).get(member)

    def filled(function: Any, names: Collection[str]) -> Any:
        values = {name: equation.params[name] for name in names}
        return functools.partial(function, **values) if values else function

    def filled_term(term: Any, fields: Mapping[str, Collection[str]]) -> Any:
        changes = {field: filled(getattr(term, field), names) for field, names in fields.items()}
        return dataclasses.replace(term, **changes)

    if not (asked and isinstance(asked, list)):
        return filled(given, asked or ())
    if isinstance(given, list | tuple):
        return list(map(filled_term, given, asked))
    return filled_term(given, asked[0])


def params_of(equation: Any) -> dict[str, Any]:
    """Those that `set_params` changes by name. A subclass may have `params` of its own."""
    is_settable = vars(equation).get(ASKED) and "params" in equation.get_params()
    return dict(equation.params) if is_settable else {}
