"""Runs exported workflows in a real ComfyUI on the processor, and compares their latents with diffusers'.

The models are small, with random weights. Run it with .venv's Python, after scripts/build.sh. It leaves the checkout
as it is, and exits with 1 if a check fails.
"""

import argparse
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from comfyui_check import models
from comfyui_check.server import Refusal, Server, serve
from comfyui_check.workflow import Json, inputs_of, to_prompt
from PIL import Image
from safetensors.torch import load_file, save_file

REPOSITORY = Path(__file__).resolve().parents[1]
EXACT = 1e-4
# Leaving out the node or a LoRA has to change the latents by more than this.
VISIBLE = 1e-2
# Where ComfyUI rounds what diffusers does not: in FP8 the biases, and the weights again when it adds a LoRA.
ROUNDED = 5e-2

Outcome = tuple[str, bool]


@dataclass(frozen=True)
class Export:
    kind: str
    few_step: bool
    format: str = "float32"

    @property
    def model(self) -> str:
        return self.kind + ("-few-step" if self.few_step else "")

    @property
    def name(self) -> str:
        return f"{self.model}-{self.format}"


PLAIN = [Export(kind, few_step) for kind in models.KINDS for few_step in (False, True)]
NARROW = [Export("i2v", True, format) for format in ("bfloat16", "float16", "fp8")]
LORAS = {"first": 1.0, "second": -0.5}
LORA_LAYERS = {"blocks.0.self_attn.v": "blocks.0.attn1.to_v", "blocks.1.cross_attn.o": "blocks.1.attn2.to_out.0"}


def lay_out(base: Path, engine: Path) -> None:
    for name in ("custom_nodes", "input", "output", "user", "models/text_encoders", "models/vae", "models/loras"):
        (base / name).mkdir(parents=True)
    shutil.copy(REPOSITORY / "scripts/comfyui_check/encoders.py", base / "custom_nodes")
    shutil.copy(REPOSITORY / "comfyui/sla2_nodes.py", base / "custom_nodes")
    save_file(models.embeddings(4096), base / "models/text_encoders/umt5_xxl_fp8_e4m3fn_scaled.safetensors")
    for name in ("wan_2.1_vae", "wan2.2_vae"):
        (base / f"models/vae/{name}.safetensors").touch()
    Image.new("RGB", (64, 48)).save(base / "input/example.png")
    for export in PLAIN + NARROW:
        model, out = base / "sources" / export.model, base / "exports" / export.name
        if not model.exists():
            models.write_model(model, models.KINDS[export.kind], export.few_step)
        out.parent.mkdir(exist_ok=True)
        command = [str(engine), "export", str(model), "--comfyui", export.format, "--out", str(out)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        shutil.copytree(out, base / "models", dirs_exist_ok=True)
    for name in LORAS:
        shapes = {"lora_down": (4, 256), "lora_up": (256, 4)}
        pairs = itertools.product(LORA_LAYERS, shapes)
        lora = {f"diffusion_model.{layer}.{half}.weight": 0.2 * torch.randn(shapes[half]) for layer, half in pairs}
        save_file(lora, base / f"models/loras/{name}.safetensors")


def with_loras(prompt: Json) -> Json:
    """One before each Apply SLA2, and one after it."""
    for place, (apply, sampler) in enumerate(
        zip(*(inputs_of(prompt, x) for x in ("SLA2Apply", "SamplerCustom")), strict=True)
    ):
        for taker, (name, strength) in zip((apply, sampler), LORAS.items(), strict=True):
            inputs = {"model": taker["model"], "lora_name": f"{name}.safetensors", "strength_model": strength}
            prompt[f"{name}{place}"] = {"class_type": "LoraLoaderModelOnly", "inputs": inputs}
            taker["model"] = [f"{name}{place}", 0]
    return prompt


class Checks:
    def __init__(self, server: Server, sla2: Any) -> None:
        self._server, self._sla2, self._base = server, sla2, server.base
        self._definitions = server.wait_for("/object_info")
        self._seed = 0

    def _prompt(self, export: Export, with_picture: bool = False) -> Json:
        """With a new seed, or ComfyUI would answer from its cache."""
        workflow = json.loads((self._base / "exports" / export.name / f"{export.name}.json").read_text())
        for node in workflow["nodes"] if with_picture else ():
            node["mode"] = 0
        prompt = to_prompt(workflow, self._definitions)
        self._seed += 1
        inputs_of(prompt, "SamplerCustom")[0]["noise_seed"] = self._seed
        return prompt

    def _pipeline(self, export: Export, with_picture: bool = False, with_loras: bool = False) -> Any:
        model, kind = self._base / "sources" / export.model, models.KINDS[export.kind]
        pipeline = models.load_pipeline(model, kind, with_picture or export.kind == "i2v")
        self._sla2.apply(pipeline, model)
        files = sorted((self._base / "exports" / export.name / "diffusion_models").iterdir())
        for suffix, file in zip(kind.suffixes, files, strict=True):
            transformer = getattr(pipeline, f"transformer{suffix}").requires_grad_(False)
            if export.format != "float32":
                transformer.load_state_dict(models.read_exported(file))
            for name, strength in LORAS.items() if with_loras else ():
                lora = load_file(self._base / f"models/loras/{name}.safetensors")
                for original, layer in LORA_LAYERS.items():
                    up, down = (lora[f"diffusion_model.{original}.lora_{half}.weight"] for half in ("up", "down"))
                    transformer.get_submodule(layer).weight += strength * up @ down
        return pipeline

    def _compare(self, title: str, prompt: Json, pipeline: Any, limit: float = EXACT, **settings: Any) -> Outcome:
        error = models.difference(self._server.run(prompt), models.generate(pipeline, self._seed, **settings))
        return f"{title}: {error:.1e}", error < limit

    def _differs(self, title: str, prompt: Json, pipeline: Any) -> Outcome:
        error = models.difference(self._server.run(prompt), models.generate(pipeline, self._seed))
        return f"{title}, which has to differ: {error:.1e}", error > VISIBLE

    def _refused(self, title: str, prompt: Json, words: str) -> Outcome:
        try:
            self._server.run(prompt)
        except Refusal as refusal:
            return f"{title}: {refusal}", words in str(refusal)
        return f"{title}: it ran", False

    def workflows(self) -> Iterator[Outcome]:
        for export in PLAIN:
            yield self._compare(export.name, self._prompt(export), self._pipeline(export))
            if export.kind == "5b":
                title = f"{export.name} with a picture"
                yield self._compare(title, self._prompt(export, True), self._pipeline(export, True))

    def changed_workflows(self) -> Iterator[Outcome]:
        export = Export("t2v", True)
        prompt = self._prompt(export)
        inputs_of(prompt, "SLA2Schedule")[0]["steps"] = 2
        inputs_of(prompt, "EmptyHunyuanLatentVideo")[0].update(width=208, height=112, length=13)
        settings = {"num_inference_steps": 2, "width": 208, "height": 112, "num_frames": 13}
        yield self._compare("two steps at another size", prompt, self._pipeline(export), **settings)

        export = Export("t2v", False)
        yield self._compare("two LoRAs", with_loras(self._prompt(export)), self._pipeline(export, with_loras=True))
        yield self._differs("two LoRAs against none", with_loras(self._prompt(export)), self._pipeline(export))
        prompt = self._prompt(export)
        for apply, sampler in zip(inputs_of(prompt, "SLA2Apply"), inputs_of(prompt, "SamplerCustom"), strict=True):
            sampler["model"] = apply["model"]
        yield self._differs("without the node", prompt, self._pipeline(export))

    def formats(self) -> Iterator[Outcome]:
        for export in NARROW:
            limit = ROUNDED if export.format == "fp8" else EXACT
            yield self._compare(export.name, self._prompt(export), self._pipeline(export), limit)
        export = NARROW[-1]
        pipeline = self._pipeline(export, with_loras=True)
        yield self._compare("FP8 with two LoRAs", with_loras(self._prompt(export)), pipeline, ROUNDED)
        export = Export("i2v", True)
        prompt = self._prompt(export)
        for loader in inputs_of(prompt, "UNETLoader"):
            loader["weight_dtype"] = "fp8_e4m3fn"
        yield self._compare("float32 that the loader rounds to FP8", prompt, self._pipeline(export), ROUNDED)
        for dtype in ("fp16", "bf16"):
            prompt = self._prompt(export)
            for place, apply in enumerate(inputs_of(prompt, "SLA2Apply")):
                inputs = {"model": apply["model"], "dtype": dtype}
                prompt[f"dtype{place}"] = {"class_type": "ModelComputeDtype", "inputs": inputs}
                apply["model"] = [f"dtype{place}", 0]
            yield self._compare(f"computing in {dtype}", prompt, self._pipeline(export), ROUNDED)

    def mistakes(self) -> Iterator[Outcome]:
        export = Export("t2v", True)
        for title, weights, words in (
            ("the other expert", f"{export.name}_low_noise", "other weights"),
            ("an image-to-video model", "i2v-float32_high_noise", "but this is an image-to-video model"),
        ):
            prompt = self._prompt(export)
            inputs_of(prompt, "UNETLoader")[0]["unet_name"] = f"{weights}.safetensors"
            yield self._refused(title, prompt, words)
        prompt = self._prompt(export)
        inputs_of(prompt, "SLA2Schedule")[0]["steps"] = 3
        yield self._refused("three steps", prompt, "2 or 4 steps")
        prompt = self._prompt(export)
        inputs = {
            "model": inputs_of(prompt, "SLA2Schedule")[0]["model"],
            "scheduler": "simple",
            "steps": 4,
            "denoise": 1,
        }
        prompt["other"] = {"class_type": "BasicScheduler", "inputs": inputs}
        inputs_of(prompt, "SamplerCustom")[0]["sigmas"] = ["other", 0]
        yield self._refused("another schedule", prompt, "sigmas of SLA2 Schedule")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="ComfyUI's source")
    parser.add_argument("--python", default=sys.executable, help="one that has ComfyUI's requirements")
    parser.add_argument("--installed", action="store_true", help="give ComfyUI that Python's own sla2, not this one")
    parser.add_argument("--build", type=Path, default=REPOSITORY / "build")
    arguments = parser.parse_args()
    if not (arguments.checkout / "comfy").is_dir():
        parser.error(f"{arguments.checkout} is no checkout of ComfyUI")

    environment = dict(os.environ, PYTHONDONTWRITEBYTECODE="1")
    os.environ["SLA2_LIBRARY"] = str(arguments.build.resolve() / "lib/libsla2_ops.so")
    if not arguments.installed:
        paths = filter(None, (str(REPOSITORY / "python"), os.environ.get("PYTHONPATH")))
        environment |= {"SLA2_LIBRARY": os.environ["SLA2_LIBRARY"], "PYTHONPATH": os.pathsep.join(paths)}
    sys.path.insert(0, str(REPOSITORY / "python"))
    import sla2

    warnings.filterwarnings("ignore", ".*alpha is resampled")
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        lay_out(Path(folder), arguments.build / "bin/sla2-engine")
        with serve(arguments.python, arguments.checkout, Path(folder), ["--fp32-unet"], environment) as server:
            checks = Checks(server, sla2)
            print("ComfyUI", server.call("/system_stats")["system"]["comfyui_version"])
            for group in (checks.workflows, checks.changed_workflows, checks.formats, checks.mistakes):
                for line, has_passed in group():
                    print("ok    " if has_passed else "FAILED", line, flush=True)
                    failures += not has_passed
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
