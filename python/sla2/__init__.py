"""SLA2 sparse attention for PyTorch, and for Wan2.1 in diffusers."""

from sla2._operator import attention, kernel
from sla2._wan import apply

__all__ = ["apply", "attention", "kernel"]
