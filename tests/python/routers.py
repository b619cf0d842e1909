"""Random routers of every method, as a model stores them."""

import json

import torch
from safetensors.torch import save_file

# The shape of each tensor after its heads. None stands for the size of a head.
MATRIX = (None, None)
LINEAR = {"proj_q": MATRIX, "proj_k": MATRIX, "alpha_logit": (3,)}
CENTROID = {"proj_q": MATRIX, "proj_k": MATRIX, "alpha_gain": (), "alpha_bias": ()}
KINDS = {
    "raster": ({}, LINEAR),
    "tiles": ({"order": "tiles"}, LINEAR),
    "axial": ({"order": "axial"}, LINEAR),
    "centroid": ({"order": "tiles", "tail": "centroid"}, CENTROID),
    "sla": ({"method": "sla"}, {"proj_linear": MATRIX}),
    "vsa": ({"method": "vsa"}, {"gate": MATRIX, "gate_bias": (None,)}),
    "vmoba": ({"method": "vmoba"}, {}),
}


def write_router(folder, kind="raster", layers=2, sampling=None, heads=1, head_dim=128):
    """Each layer has a sparsity of its own."""
    metadata, shapes = KINDS[kind]
    torch.manual_seed(0)
    tensors = {
        f"blocks.{layer}.{name}": torch.randn(heads, *(x or head_dim for x in shape)) * (0.1 if shape == MATRIX else 1)
        for layer in range(layers)
        for name, shape in shapes.items()
    }
    config = {"format_version": 1, "method": metadata.get("method", "sla2"), "sparsity": 0.5, "grid": "3x9x10"}
    levels = {"layers": layers, "layer_sparsity": ",".join(str(0.3 + 0.02 * layer) for layer in range(layers))}
    (folder / "sla2").mkdir(parents=True, exist_ok=True)
    stored = {key: str(value) for key, value in (config | levels | metadata).items()}
    save_file(tensors, folder / "sla2/router.safetensors", stored)
    (folder / "sla2/config.json").write_text(json.dumps(config | {"quantization": "none"}))
    if sampling:
        (folder / "sampling.json").write_text(json.dumps(sampling))
    return folder
