"""SLA2 sparse attention for PyTorch, and for Wan in diffusers and ComfyUI; and a client of the training service."""

from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING, Any

__all__ = ["apply", "attention", "kernel", "remove"]

# Importing the package registers the operator. A machine that only submits jobs need have no torch.
if TYPE_CHECKING or _find_spec("torch"):
    from sla2._apply import apply, remove
    from sla2._operator import attention, kernel

if TYPE_CHECKING:
    from sla2.client import Client as Client
else:

    def __getattr__(name: str) -> Any:
        if name in __all__:
            raise ImportError(f"sla2.{name} needs torch, which is not installed")
        if name != "Client":
            raise AttributeError(f"module 'sla2' has no attribute {name!r}")
        try:
            from sla2.client import Client
        except ModuleNotFoundError as error:
            raise ImportError("sla2.Client needs gRPC: pip install grpcio grpcio-reflection") from error
        return Client
