"""The calls of ComfyUI that our nodes rely on, around diffusers' layers. scripts/check_comfyui.py has the real one."""

import copy
import functools
import itertools
import sys
from pathlib import Path
from types import SimpleNamespace

import torch
from comfyui_check.models import read_exported
from diffusers import WanTransformer3DModel
from safetensors.torch import load_file

KINDS = SimpleNamespace(DIFFUSION_MODEL="diffusion_model", SAMPLER_SAMPLE="sampler_sample")


def install(monkeypatch, models_dir):
    """Makes ComfyUI's modules importable."""
    folders = {}
    paths = SimpleNamespace(
        models_dir=str(models_dir),
        add_model_folder_path=folders.__setitem__,
        get_filename_list=lambda kind: sorted(path.name for path in Path(folders[kind]).iterdir()),
        get_full_path_or_raise=lambda kind, name: f"{folders[kind]}/{name}",
    )
    extension = SimpleNamespace(WrappersMP=KINDS)
    for name, module in {
        "folder_paths": paths,
        "comfy": SimpleNamespace(),
        "comfy.patcher_extension": extension,
    }.items():
        monkeypatch.setitem(sys.modules, name, module)


def call_wrapped(wrappers, owner, function, *args):
    for wrapper in reversed(wrappers):
        inner = functools.partial(function)
        inner.class_obj = owner
        function = functools.partial(wrapper, inner)
    return function(*args)


def full_attention(q, k, v, heads, **others):
    q, k, v = (x.unflatten(2, (heads, -1)).transpose(1, 2) for x in (q, k, v))
    return torch.nn.functional.scaled_dot_product_attention(q, k, v).transpose(1, 2).flatten(2)


def attend(options, attn, states, text, mask, rotary):
    source = states if text is None else text
    q, k, v = attn.norm_q(attn.to_q(states)), attn.norm_k(attn.to_k(source)), attn.to_v(source)
    if rotary:
        turn = torch.complex(rotary[0][..., ::2].float(), rotary[1][..., ::2].float())
        q, k = (torch.view_as_complex(x.unflatten(2, (attn.heads, -1, 2))) for x in (q, k))
        q, k = (torch.view_as_real(x * turn).flatten(2) for x in (q, k))
    override = options.get("optimized_attention_override")
    attention = functools.partial(override, full_attention) if override else full_attention
    return attn.to_out[0](attention(q, k, v, heads=attn.heads, transformer_options=options))


class Block(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner
        self.self_attn = torch.nn.ModuleDict({"v": inner.attn1.to_v})
        self.ffn = inner.ffn.net

    def forward(self, inputs, transformer_options):
        for attn in (self.inner.attn1, self.inner.attn2):
            attn.forward = functools.partial(attend, transformer_options, attn)
        return type(self.inner).forward(self.inner, inputs["img"], inputs["txt"], inputs["vec"], inputs["pe"])


class WanModel(torch.nn.Module):
    def __init__(self, file, config):
        super().__init__()
        stored = load_file(file)
        self.inner = WanTransformer3DModel.from_config(config).requires_grad_(False)
        self.inner.load_state_dict(read_exported(file))
        self.blocks = torch.nn.ModuleList(map(Block, self.inner.blocks))
        self.head = torch.nn.ModuleDict({"head": self.inner.proj_out})
        self.num_heads, self.dim = config["num_attention_heads"], self.inner.proj_out.in_features
        self.in_dim, self.out_dim, self.patch_size = config["in_channels"], config["out_channels"], (1, 2, 2)
        # The stored FP8 is what a node sees, and the widened weights are what is computed with.
        for index, block in enumerate(self.blocks if "scaled_fp8" in stored else ()):
            block.self_attn.v, block.ffn = torch.nn.Module(), torch.nn.ModuleDict({"2": torch.nn.Module()})
            for name in ("self_attn.v", "ffn.2"):
                for leaf in ("weight", "scale_weight"):
                    setattr(block.get_submodule(name), leaf, stored[f"blocks.{index}.{name}.{leaf}"])

    def forward(self, latents, timestep, context, clip_features, further_frames, options):
        def run_block(index, *values):
            def original(inputs):
                return {"img": self.blocks[index](inputs, inputs["transformer_options"])}

            inputs = dict(zip(("img", "txt", "vec", "pe"), values, strict=True)) | {"transformer_options": options}
            patch = options.get("patches_replace", {}).get("dit", {}).get(("double_block", index))
            return (patch(inputs, {"original_block": original}) if patch else original(inputs))["img"]

        for index, block in enumerate(self.inner.blocks):
            block.forward = functools.partial(run_block, index)
        if timestep.dim() == 2:
            timestep = timestep.repeat_interleave(latents.shape[3] * latents.shape[4] // 4, 1)
        return self.inner(latents, timestep, context).sample


class Patcher:
    """What passes between nodes as a MODEL."""

    def __init__(self, transformer):
        self.model = SimpleNamespace(diffusion_model=transformer)
        self.backup, self.wrappers, self.options = {}, {}, {}

    def clone(self):
        clone = copy.copy(self)
        clone.wrappers, clone.options = dict(self.wrappers), copy.deepcopy(self.options)
        return clone

    def get_wrappers(self, kind, key):
        return self.wrappers.get((kind, key), [])

    def add_wrapper_with_key(self, kind, key, wrapper):
        self.wrappers[kind, key] = [*self.get_wrappers(kind, key), wrapper]

    def remove_wrappers_with_key(self, kind, key):
        self.wrappers.pop((kind, key), None)

    def wrapped(self, kind, owner, function, *args):
        wrappers = [wrapper for (own, _), each in self.wrappers.items() if own == kind for wrapper in each]
        return call_wrapped(wrappers, owner, function, *args)


def sample_euler(model, latents, texts, condition, first_frame, guider, sigmas):
    """Both passes of guidance are one batch."""
    transformer, count = model.model.diffusion_model, 1 if guider.cfg == 1 else 2
    for level, following in itertools.pairwise(sigmas):
        timestep = (1000 * level).expand(count)
        if first_frame is not None:
            latents = torch.cat([first_frame, latents[:, :, 1:]], 2)
            timestep = timestep[:, None] * (torch.arange(latents.shape[2]) > 0)
        given = (latents if condition is None else torch.cat([latents, condition], 1)).repeat(count, 1, 1, 1, 1)
        options = model.options | {"sample_sigmas": sigmas, "sigmas": level[None]}
        arguments = given, timestep, torch.cat(texts[:count]), None, None, options
        both = model.wrapped(KINDS.DIFFUSION_MODEL, transformer, transformer, *arguments)
        latents = latents + (following - level) * torch.lerp(both[-1:], both[:1], float(guider.cfg))
    return latents if first_frame is None else torch.cat([first_frame, latents[:, :, 1:]], 2)


def sample(model, sigmas, latents, texts, cfg=1, condition=None, first_frame=None):
    run = functools.partial(sample_euler, model, latents, texts, condition, first_frame)
    sampler = SimpleNamespace(sampler_function=sample_euler)
    with torch.inference_mode():
        return model.wrapped(KINDS.SAMPLER_SAMPLE, sampler, run, SimpleNamespace(cfg=cfg), sigmas)
