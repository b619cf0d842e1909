"""Reaches beneath the hooks of diffusers and accelerate.

They offload, cast, cache and gather by wrapping a module's `forward`, and keep the method that they found. What changes
a layer's arithmetic belongs inside all of them, whichever came first.
"""

import types
from collections.abc import Callable
from typing import Any

Forward = Callable[..., Any]


def hooks_of(module: Any) -> dict[str, Any]:
    """diffusers' own by their names, the innermost first."""
    return module._diffusers_hook.hooks if hasattr(module, "_diffusers_hook") else {}


def own_forward(module: Any) -> Forward:
    return types.MethodType(type(module).forward, module)


def _places_of(module: Any, forward: Forward) -> list[tuple[Any, str]]:
    keepers = (module, *(hook.fn_ref for hook in hooks_of(module).values()))
    names = ("forward", "original_forward", "_old_forward")
    return [(keeper, name) for keeper in keepers for name in names if getattr(keeper, name, None) == forward]


def has_unknown_hooks(module: Any) -> bool:
    """Those of other libraries keep the method where it cannot be replaced."""
    return not _places_of(module, own_forward(module))


def replace_forward(module: Any, old: Forward, new: Forward) -> None:
    for keeper, name in _places_of(module, old):
        setattr(keeper, name, new)
    if vars(module).get("forward") == own_forward(module):
        del module.forward
