"""Shows where sparse attention moves the example model's prediction: by layer, head and noise level."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from diffusers import WanTransformer3DModel
from safetensors import safe_open
from torch.overrides import TorchFunctionMode

import pixels
import sla2
import train
import world

SIGMAS = (0.999, 0.99, 0.97, 0.9, 0.6)


class SparseHeads(TorchFunctionMode):
    """For one forward pass, gives these pairs of a layer and a head the router's attention."""

    def __init__(self, router: Path, heads: list[tuple[int, int]]) -> None:
        self.heads, self.layer = heads, 0
        with safe_open(router, "pt") as file:
            self.sparsity = float(file.metadata()["sparsity"])
            self.tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if func is not torch.nn.functional.scaled_dot_product_attention or kwargs["attn_mask"] is not None:
            return result
        proj_q, proj_k, alpha = (
            self.tensors[f"blocks.{self.layer}.{name}"] for name in ("proj_q", "proj_k", "alpha_logit")
        )
        sparse = sla2.attention(
            kwargs["query"], kwargs["key"], kwargs["value"], proj_q, proj_k, alpha, self.sparsity, "int8"
        )
        for layer, head in self.heads:
            if layer == self.layer:
                result[:, head] = sparse[:, head]
        self.layer += 1
        return result


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("router", type=Path, help="stage 1's, of the default kind")
    parser.add_argument("--model", type=Path, default=Path(__file__).with_name("model") / "transformer")
    parser.add_argument("--clips", type=int, default=4)
    options = parser.parse_args()

    model: Any = WanTransformer3DModel.from_pretrained(options.model)
    train.count_padding(model)
    text = train.encode_captions()
    heads = [(layer, head) for layer in range(len(model.blocks)) for head in range(model.config.num_attention_heads)]
    rows = {f"Layer {layer}, head {head}": [(layer, head)] for layer, head in heads} | {"All": heads}
    errors = torch.zeros(len(rows), len(SIGMAS))
    for clip in range(options.clips):
        generator, scene = torch.Generator().manual_seed(clip), 9 * clip % len(world.SCENES)
        clean = pixels.encode(world.render(world.SCENES[scene], 512, generator))[None]
        for column, sigma in enumerate(SIGMAS):
            noised = clean.lerp(torch.randn(clean.shape, generator=generator), sigma)
            inputs = noised, torch.tensor([1000 * sigma]), text[scene][None]
            dense = model(*inputs).sample
            for row, chosen in enumerate(rows.values()):
                with SparseHeads(options.router, chosen):
                    errors[row, column] += (model(*inputs).sample - dense).square().mean() / options.clips

    print(f"| Sparse | σ = {' | '.join(map(str, SIGMAS))} |\n{'|---' * (len(SIGMAS) + 1)}|")
    for name, figures in zip(rows, errors, strict=True):
        print(f"| {name} | {' | '.join(f'{figure:.3f}' for figure in figures)} |")


if __name__ == "__main__":
    main()
