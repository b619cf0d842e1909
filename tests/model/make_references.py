"""Writes the models, inputs and expected values that the C++ tests read, with diffusers, transformers and PyTorch."""

import collections
import copy
import inspect
import json
import os
import random
import shutil
import sys
import zipfile
from pathlib import Path

import ftfy  # noqa: F401  Without it, diffusers silently cleans captions less.
import tiny_wan
import torch
from diffusers import AutoencoderKLWan
from diffusers.loaders.single_file_utils import convert_wan_transformer_to_diffusers
from diffusers.pipelines.wan.pipeline_wan import prompt_clean
from safetensors.torch import save_file
from transformers import AutoTokenizer, T5EncoderModel

CAPTIONS = [
    "",
    "A cat.",
    "  Two\tdogs\r\n run,\u00a0fast\u2028 ",
    "Tom &amp;amp; Jerry&rsquo;s &#233;clair &lt;3",
    "\uff21 \u201cwide\u201d shot\uff0cof a \ufb01eld\uff01 Cafe\u0301",
    "A man signs the word for bird in front of a white wall. " * 14,
    "many words " * 400,
]

FRAGMENTS = [
    *"aZ9 \n\r\t\u3000\u200b\ufeff\x00\x1f\x93<>&;#\u2019\u201d\u02bc\u0149\ufb05\u01c4\uff0c\uff02\uffe3\U0001f600",
    *("\x1b[31m", "\uff76\uff9e", "e\u0301", "\u4e2d\u6587"),
    *("amp", "&amp;", "&amp", "&lt;", "&notit;", "&not", "&rsquo;", "&nbsp;", "&bogus;"),
    *("&#39;", "&#x4e2d;", "&#146;", "&#0;", "&#1;", "&#xD800;", "&#99999999999;", "&#65"),
]


def save(path, tensors, **metadata):
    save_file({name: tensor.detach().clone().contiguous() for name, tensor in tensors.items()}, path, metadata)


def dit_case(path, model, batch, text_length):
    # In float32, diffusers' own sums over 500 equal rows of padding put some gradients off by more than 1e-4.
    model = copy.deepcopy(model).double()
    latents = torch.randn(batch, 16, 3, 10, 14).double().requires_grad_()
    text = torch.randn(batch, text_length, tiny_wan.TEXT_DIM).double()
    timesteps = torch.tensor([917.25, 3.0])[:batch]
    output = model(latents, timesteps, torch.nn.functional.pad(text, (0, 0, 0, 512 - text_length))).sample
    upstream = torch.randn_like(output)
    inputs = dict(model.named_parameters(), latents=latents)
    gradients = torch.autograd.grad(output, list(inputs.values()), upstream)
    case = {"latents": latents, "timesteps": timesteps, "text": text, "output": output, "upstream": upstream}
    case |= {f"gradient.{name}": gradient for name, gradient in zip(inputs, gradients, strict=True)}
    save(path, {name: tensor.float() for name, tensor in case.items()})


def text_case(path, encoder):
    tokenizer = AutoTokenizer.from_pretrained(tiny_wan.flan_folder())
    case = {}
    for index, caption in enumerate(CAPTIONS):
        tokens = tokenizer(prompt_clean(caption), max_length=512, truncation=True, return_tensors="pt").input_ids
        case |= {f"tokens.{index}": tokens[0], f"features.{index}": encoder(tokens).last_hidden_state[0]}
    save(path, case, **{str(index): caption for index, caption in enumerate(CAPTIONS)})


def vae_case(path, vae, frames=13):
    mean, deviation = (torch.tensor(vae.config[key]).view(-1, 1, 1, 1) for key in ("latents_mean", "latents_std"))
    stride = vae.config.scale_factor_spatial
    video = torch.rand(1, 3, frames, 3 * stride, 5 * stride) * 2 - 1
    latents = torch.randn(1, vae.config.z_dim, 1 + frames // 4, 3, 5)
    encoded = (vae.encode(video).latent_dist.mean - mean) / deviation
    decoded = vae.decode(latents * deviation + mean).sample
    save(path, {"video": video[0], "encoded": encoded[0], "latents": latents[0], "decoded": decoded[0]})


def wan22_vae_case(folder, vae):
    vae.save_pretrained(folder / "diffusers/vae")
    state = tiny_wan.original_vae_state(vae)
    (folder / "original").mkdir()
    torch.save(state, folder / "original/Wan2.2_VAE.pth")
    (folder / "comfyui/vae").mkdir(parents=True)
    save_file(state, folder / "comfyui/vae/wan2.2_vae.safetensors")
    for frames in (1, 5, 9):
        vae_case(folder / f"{frames}.safetensors", vae, frames)


def vae_defaults(path):
    parameters = inspect.signature(AutoencoderKLWan).parameters
    path.write_text(json.dumps({name: parameter.default for name, parameter in parameters.items()}))


def number_formats(folder, model):
    folder.mkdir()
    state = tiny_wan.original_dit_state(model)
    forms = {scale_name: tiny_wan.scaled_fp8(state, scale_name) for scale_name in ("scale_weight", "weight_scale")}
    for dtype in ("bfloat16", "float16", "float8_e4m3fn", "float8_e5m2"):
        forms[dtype] = ({name: tensor.to(getattr(torch, dtype)) for name, tensor in state.items()},) * 2
    for form, (stored, values) in forms.items():
        save(folder / f"{form}.safetensors", stored)
        expected = convert_wan_transformer_to_diffusers({name: value.float() for name, value in values.items()})
        save(folder / f"{form}.expected", expected)


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def pth_files(folder):
    folder.mkdir()
    matrix = torch.randn(6, 10)
    types = (
        "float64",
        "float16",
        "bfloat16",
        "float8_e4m3fn",
        "float8_e5m2",
        "int64",
        "int32",
        "int16",
        "int8",
        "uint8",
    )
    tensors = {name: (matrix.abs() * 9).to(getattr(torch, name)) for name in (*types, "bool")}
    tensors |= {"whole": matrix, "view": matrix[1:5:2, 3:].T, "scalar": torch.tensor(2.5), "empty": torch.zeros(0, 3)}
    layer = torch.nn.Linear(3, 2)
    contents = collections.OrderedDict(tensors, layer=layer.state_dict(), list=[1.5, layer.bias], seed=2**70, note="x")
    for protocol in (2, 4):
        torch.save(contents, folder / f"protocol-{protocol}.pth", pickle_protocol=protocol)
    save(
        folder / "expected.safetensors",
        tensors | {"layer.weight": layer.weight, "layer.bias": layer.bias, "list.1": layer.bias},
    )

    circle = [matrix]
    circle.append(circle)
    torch.save(circle, folder / "circle.pth")
    torch.save(matrix, folder / "bare.pth")
    torch.save(matrix, folder / "legacy.pth", _use_new_zipfile_serialization=False)
    torch.save(torch.ones(1).expand(10**6, 10**6), folder / "immense.pth")
    torch.save(layer, folder / "module.pth")
    torch.save({"weight": matrix, "hook": MakesAFolder(folder / "was-run")}, folder / "code.pth")
    with zipfile.ZipFile(folder / "bare.pth") as source, zipfile.ZipFile(folder / "deflated.pth", "w") as repacked:
        for name in source.namelist():
            repacked.writestr(name, source.read(name), zipfile.ZIP_DEFLATED)


def captions(path):
    generator = random.Random(0)
    mixed = ["".join(generator.choices(FRAGMENTS, k=generator.randint(1, 8))) for _ in range(2000)]
    # Mojibake is left as it is, on purpose.
    kept = [text for text in CAPTIONS + mixed if ftfy.fix_text(text) == ftfy.fix_text(text, fix_encoding=False)]
    path.write_text(json.dumps({text: prompt_clean(text) for text in kept}))


def main(folder):
    shutil.rmtree(folder, ignore_errors=True)
    pipeline = tiny_wan.save_pipeline(folder / "diffusers", tiny_wan.dit(heads=2, head_dim=128))
    pipeline.text_encoder.save_pretrained(folder / "resaved/text_encoder")
    AutoTokenizer.from_pretrained(tiny_wan.flan_folder()).save_pretrained(folder / "resaved/tokenizer")
    (folder / "resaved/tokenizer/spiece.model").unlink(missing_ok=True)
    tiny_wan.save_original(folder / "original", pipeline)
    fp8_encoder = tiny_wan.save_comfyui(folder / "comfyui", pipeline)
    narrow_dit = tiny_wan.dit(heads=3, head_dim=20, layers=1)
    narrow_dit.save_pretrained(folder / "narrow-dit")
    narrow_vae = tiny_wan.vae(base_dim=6, dim_mult=[1, 1, 2, 2], num_res_blocks=1, latents_std=[2.0] * 16)
    narrow_vae.save_pretrained(folder / "narrow-vae")

    dit_case(folder / "dit-one.safetensors", pipeline.transformer, batch=1, text_length=7)
    dit_case(folder / "dit-two.safetensors", pipeline.transformer, batch=2, text_length=512)
    dit_case(folder / "dit-narrow.safetensors", narrow_dit, batch=2, text_length=0)
    torch.set_grad_enabled(False)
    save(folder / "dit-weights.safetensors", pipeline.transformer.state_dict())
    number_formats(folder / "formats", tiny_wan.dit(heads=1, head_dim=128, layers=1))
    text_case(folder / "text-flan.safetensors", T5EncoderModel.from_pretrained(tiny_wan.flan_folder()))
    text_case(folder / "text-umt5.safetensors", pipeline.text_encoder)
    text_case(folder / "text-umt5-fp8.safetensors", fp8_encoder)
    vae_case(folder / "vae.safetensors", pipeline.vae)
    vae_case(folder / "vae-narrow.safetensors", narrow_vae)
    pth_files(folder / "pth")
    captions(folder / "captions.json")
    wan22_vae_case(folder / "vae22", tiny_wan.wan22_vae())
    wan22_vae_case(
        folder / "vae22-narrow",
        tiny_wan.wan22_vae(base_dim=6, decoder_base_dim=4, dim_mult=[1, 1, 2, 2], num_res_blocks=1),
    )
    vae_defaults(folder / "vae-defaults.json")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
