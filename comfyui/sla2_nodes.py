"""Goes into ComfyUI's custom_nodes. The nodes are in the package sla2, beside the operator that they need."""

from sla2.comfyui import NODE_CLASS_MAPPINGS, NODE_DISPLAY_NAME_MAPPINGS

__all__ = ["NODE_CLASS_MAPPINGS", "NODE_DISPLAY_NAME_MAPPINGS"]
