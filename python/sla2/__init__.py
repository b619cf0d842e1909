"""SLA2 sparse attention for PyTorch, and for Wan in diffusers and ComfyUI."""

from sla2._apply import apply, remove
from sla2._operator import attention, kernel

__all__ = ["apply", "attention", "kernel", "remove"]
