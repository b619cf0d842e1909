"""Trains the example's dense model in diffusers, on one core, and writes its folder. Run again, it resumes."""

import argparse
import json
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from diffusers import UniPCMultistepScheduler, WanTransformer3DModel
from diffusers.models.transformers.transformer_wan import WanAttnProcessor
from transformers import AutoTokenizer, T5EncoderModel

import pixels
import world
from muon import Muon

TEXT_ENCODER = "google/flan-t5-small"
SIZES = {"num_attention_heads": 2, "attention_head_dim": 64, "num_layers": 4, "ffn_dim": 256, "text_dim": 512}
SAMPLING = {"steps": 12, "guidance": 2, "width": 512, "height": 512, "frames": world.FRAMES}
SAMPLING_SHIFT = 16.0
# Wan pads each caption with zeros to this length. Training keeps only the first rows.
TEXT_LENGTH, TEXT_ROWS = 512, 12
CAPTION_DROPOUT = 0.1
SAVE_EVERY = 250


@dataclass(frozen=True)
class Phase:
    side: int
    steps: int
    batch: int
    learning_rate: float
    shift: float


# Small crops are cheap, and teach nearly everything. A larger picture shows through more noise, hence the shifts.
PHASES = (
    Phase(112, 7000, 8, 3e-3, 8),
    Phase(256, 1600, 2, 1.5e-3, 12),
    Phase(512, 500, 1, 6e-4, 16),
)


class CountedPadding(WanAttnProcessor):
    """Cross-attention in which the last row of the text counts for all the padding that was left out."""

    def __call__(self, attn: Any, tokens: torch.Tensor, text: torch.Tensor, *_: Any) -> torch.Tensor:  # type: ignore[override]
        bias = torch.tensor([[0.0] * (TEXT_ROWS - 1) + [math.log(TEXT_LENGTH - TEXT_ROWS + 1)]])
        return super().__call__(attn, tokens, text, bias)


def count_padding(model: Any) -> None:
    for block in model.blocks:
        block.attn2.set_processor(CountedPadding())  # type: ignore[no-untyped-call]


@torch.no_grad()
def encode_captions() -> torch.Tensor:
    """[scenes + 1, rows, width]. The last caption is the empty one."""
    captions = [scene.caption for scene in world.SCENES] + [""]
    tokenizer = AutoTokenizer.from_pretrained(TEXT_ENCODER)
    tokens = tokenizer(captions, padding="max_length", max_length=TEXT_ROWS, return_tensors="pt")
    features: torch.Tensor = T5EncoderModel.from_pretrained(TEXT_ENCODER)(**tokens).last_hidden_state
    return features.masked_fill(tokens.attention_mask[..., None] == 0, 0)


@torch.no_grad()
def new_model(text: torch.Tensor) -> Any:
    """A caption has 1/70 of the attention beside its padding, so it starts loud, with each of its words alike."""
    torch.manual_seed(0)
    model: Any = WanTransformer3DModel(**SIZES)
    words = text[text.any(-1)]
    _, strengths, axes = torch.linalg.svd(words, full_matrices=False)
    whitening = axes[:24] / strengths[:24, None] * math.sqrt(len(words) / 24)
    embedder = model.condition_embedder.text_embedder
    embedder.linear_1.weight.copy_(100 * torch.randn(embedder.linear_1.out_features, 24) @ whitening)
    for layer in (embedder.linear_1, embedder.linear_2):
        layer.bias.zero_()
    for block in model.blocks:
        cross = block.attn2
        for tensor in (cross.norm_q.weight, cross.to_k.bias, cross.to_v.bias, *cross.to_out[0].parameters()):
            tensor.zero_()
    model.proj_out.weight.zero_()
    return model


def new_optimizers(model: Any) -> list[torch.optim.Optimizer]:
    matrices = {tensor for tensor in model.blocks.parameters() if tensor.dim() == 2}
    return [
        Muon([p for p in model.parameters() if p in matrices], 1),
        torch.optim.AdamW([p for p in model.parameters() if p not in matrices], 1, (0.9, 0.98), 1e-8, 0, fused=True),
    ]


def loss_of(model: Any, text: torch.Tensor, phase: Phase, generator: torch.Generator, bfloat16: bool) -> torch.Tensor:
    scenes = torch.randint(len(world.SCENES), (phase.batch,), generator=generator)
    clean = torch.stack([pixels.encode(world.render(world.SCENES[index], phase.side, generator)) for index in scenes])
    captions = scenes.masked_fill(torch.rand(phase.batch, generator=generator) < CAPTION_DROPOUT, -1)
    sigma = torch.sigmoid(math.log(phase.shift) + 1.3 * torch.randn(phase.batch, generator=generator))
    velocity = torch.randn(clean.shape, generator=generator) - clean
    with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
        prediction = model(clean + sigma.view(-1, 1, 1, 1, 1) * velocity, 1000 * sigma, text[captions]).sample
    return torch.nn.functional.mse_loss(prediction.float(), velocity)


def write_folder(model: Any, folder: Path) -> None:
    model.save_pretrained(folder / "transformer")
    flow = {"prediction_type": "flow_prediction", "use_flow_sigmas": True, "flow_shift": SAMPLING_SHIFT}
    scheduler: Any = UniPCMultistepScheduler(**flow)
    scheduler.save_pretrained(folder / "scheduler")
    files: dict[str, dict[str, Any]] = {
        "model_index.json": {
            "_class_name": "WanPipeline",
            "scheduler": ["diffusers", "UniPCMultistepScheduler"],
            "transformer": ["diffusers", "WanTransformer3DModel"],
            **dict.fromkeys(("text_encoder", "tokenizer", "vae"), [None, None]),
        },
        "sampling.json": {"format_version": 1, **SAMPLING},
        "text_encoder/source.json": {"format_version": 1, "name": TEXT_ENCODER},
        "vae/pixels.json": {"format_version": 1},
    }
    for name, contents in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(json.dumps(contents, indent=2) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="gets the state of training, and the model as model/")
    parser.add_argument("--steps", type=int, help="stop after so many in all")
    parser.add_argument("--bfloat16", action="store_true", help="faster on processors that have it")
    parser.add_argument("--eager", action="store_true", help="do not compile the blocks")
    options = parser.parse_args()

    torch.set_num_threads(1)
    text = encode_captions()
    model = new_model(text)
    count_padding(model)
    if not options.eager:
        for block in model.blocks:
            block.compile(dynamic=False)
    optimizers = new_optimizers(model)
    parts, path, done = [model, *optimizers], options.folder / "state.pt", 0
    options.folder.mkdir(parents=True, exist_ok=True)
    if path.exists():
        done, *states = torch.load(path)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)

    plan = [(phase, index) for phase in PHASES for index in range(phase.steps)][: options.steps]
    losses, start = [], time.monotonic()
    for step, (phase, index) in enumerate(plan[done:], done + 1):
        loss = loss_of(model, text, phase, torch.Generator().manual_seed(step), options.bfloat16)
        torch.autograd.backward(loss)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1, error_if_nonfinite=True, foreach=True)
        for optimizer in optimizers:
            # Each phase warms up, and falls to zero over its last third.
            optimizer.param_groups[0]["lr"] = phase.learning_rate * min(
                (index + 1) / 50, 1, 3 - 3 * index / phase.steps
            )
            optimizer.step()
            optimizer.zero_grad()
        losses.append(loss.item())
        if step % SAVE_EVERY == 0 or step == len(plan):
            torch.save([step, *(part.state_dict() for part in parts)], path.with_suffix(".draft"))
            path.with_suffix(".draft").replace(path)
            print(f"step {step}: loss {sum(losses) / len(losses):.4f}, {time.monotonic() - start:.0f} s", flush=True)
            losses.clear()
    write_folder(model, options.folder / "model")


if __name__ == "__main__":
    main()
