"""Models as people pass them around: each is loaded as diffusers computes it, or refused alike by every command."""

import json
import shutil
from types import SimpleNamespace

import pytest
import torch
from diffusers import SkyReelsV2Transformer3DModel, WanVACETransformer3DModel
from safetensors.torch import load_file, save_file
from transformers import T5Config, T5EncoderModel

from model import tiny_wan
from support.cluster import run_sla2

PROMPT = "A red kite."
SAMPLE = ["--prompt", PROMPT, "--size", "48x32", "--frames", 5, "--steps", 2, "--guidance", 1]
GGUF = b"GGUF\x03\0\0\0" + bytes(64)
ONE = torch.ones(4)
Q = "blocks.0.self_attn.q"


def behind(prefix, state):
    return {prefix + name: tensor for name, tensor in state.items()}


def without(state, *names):
    return {name: tensor for name, tensor in state.items() if name not in names}


def shifted(state):
    return {name: tensor + 1 for name, tensor in state.items()}


@pytest.fixture(scope="module")
def wan(tmp_path_factory):
    """A small Wan2.1: its diffusers folder, its parts under Wan's and ComfyUI's names, and what diffusers samples."""
    folder = tmp_path_factory.mktemp("base")
    pipeline = tiny_wan.save_pipeline(folder, tiny_wan.dit(heads=1, head_dim=128))
    spiece = (folder / "tokenizer/spiece.model").read_bytes()
    plain = T5Config(vocab_size=64, d_model=32, d_kv=8, d_ff=16, num_layers=2, feed_forward_proj="gated-gelu")
    parts = SimpleNamespace(
        folder=folder,
        pipeline=pipeline,
        spiece=spiece,
        dit=tiny_wan.original_dit_state(pipeline.transformer),
        vae=tiny_wan.original_vae_state(pipeline.vae),
        vae22=tiny_wan.original_vae_state(tiny_wan.wan22_vae()),
        bare_t5=tiny_wan.umt5_state(pipeline.text_encoder),
        original_t5=tiny_wan.original_umt5_state(pipeline.text_encoder),
        plain_t5=tiny_wan.umt5_state(T5EncoderModel(plain)),
    )
    tokenizer = {"spiece_model": torch.frombuffer(bytearray(spiece), dtype=torch.uint8)}
    parts.t5 = parts.bare_t5 | tokenizer
    parts.other_dit = shifted(parts.dit)
    parts.flat_dit = parts.dit | {"patch_embedding.weight": parts.dit["patch_embedding.weight"].flatten(1)}
    parts.rest = behind("vae.", parts.vae) | behind("text_encoders.", tokenizer | {"umt5xxl.logit_scale": ONE})
    parts.rest |= behind("text_encoders.umt5xxl.transformer.", parts.bare_t5)
    parts.whole = behind("model.diffusion_model.", parts.dit) | parts.rest
    size = {"width": 48, "height": 32, "num_frames": 5, "num_inference_steps": 2, "guidance_scale": 1}
    parts.latents = pipeline(PROMPT, generator=torch.Generator().manual_seed(0), output_type="latent", **size).frames
    return parts


def write(folder, files):
    for name, contents in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(contents, bytes):
            path.write_bytes(contents)
        elif callable(contents):
            contents(path)
        elif path.suffix == ".json":
            path.write_text(json.dumps(contents))
        elif path.suffix in (".pth", ".pt"):
            torch.save(contents, path)
        else:
            save_file({key: tensor.clone() for key, tensor in contents.items()}, path)


class Commands:
    """Gives one model, as the keys of a job's `model`, to each command."""

    def __init__(self, build, clips, folder):
        self.build, self.clips, self.folder = build, clips, folder

    def job(self, verb, model, status):
        job = {"model": model, "threads": 1, "data": {"path": str(self.clips), "size": "48x32", "frames": 5}}
        job |= {"finetune": {"steps": 1, "batch": 1}, "evaluate": {"skip": True}, "output": "out"}
        (self.folder / "job.yaml").write_text(json.dumps(job))
        return run_sla2(self.build, verb, "job.yaml", status=status, cwd=self.folder).stderr

    def sample(self, model, *more, status=0):
        flags = {"base": "--model", "loras": "--lora", "text_encoder": "--text-encoder", "vae": "--vae"}
        given = [word for key, path in model.items() for word in (flags[key], path)]
        arguments = ["sample", *given, *SAMPLE, "--latents-out", "latents", *more]
        return run_sla2(self.build, *arguments, status=status, cwd=self.folder).stderr

    def error(self, expected):
        return ((load_file(self.folder / "latents")["latents"] - expected).abs().max() / expected.abs().max()).item()


@pytest.fixture
def commands(build, clips, tmp_path):
    return Commands(build, clips, tmp_path)


def comfyui(w, transformer="diffusion_models/wan.safetensors"):
    """Its folders as they are after a year of use."""
    flux = {"double_blocks.0.img_attn.qkv.weight": ONE}
    files = {
        transformer: w.dit,
        "diffusion_models/put_diffusion_model_files_here": b"",
        "diffusion_models/flux1-dev.safetensors": flux,
        "diffusion_models/z-Q4_K_M.gguf": GGUF,
        "checkpoints/sdxl.safetensors": behind("model.diffusion_model.", flux),
        "vae/diffusion_pytorch_model.safetensors": {"encoder.conv_in.weight": ONE, "quant_conv.weight": torch.ones(32)},
        "vae/qwen_image_vae.safetensors": w.vae,
        "vae/wan2.2_vae.safetensors": w.vae22,
        "vae/wanvideo/Wan2_1_VAE_bf16.safetensors": w.vae,
        "text_encoders/t5xxl_fp16.safetensors": w.plain_t5,
        "text_encoders/clip_l.safetensors": {"text_model.embeddings.token_embedding.weight": ONE},
        "clip/umt5_xxl_fp16.safetensors": w.t5,
    }
    return behind("ComfyUI/models/", files)


def beside(w, name, contents):
    """With the other parts in the same folder, as TurboDiffusion has them."""
    files = {"Wan2.1_VAE.pth": w.vae, "Wan2.2_VAE.pth": w.vae22, "models_t5_umt5-xxl-enc-bf16.pth": w.original_t5}
    return behind("checkpoints/", files | {"spiece.model": w.spiece, name: contents}), f"checkpoints/{name}"


def in_blocks(w):
    """LightX2V's folder, with a file for each block."""
    names = {name: f"block_{name.split('.')[1]}" if name.startswith("blocks") else "non_block" for name in w.dit}
    names = {name: f"{file}.safetensors" for name, file in names.items()}
    files = {file: {name: w.dit[name] for name in names if names[name] == file} for file in names.values()}
    files |= {"diffusion_pytorch_model.safetensors.index.json": {"weight_map": names}, "Wan2.1_VAE.pth": w.vae}
    files |= {"config.json": {"dim": 128, "ffn_dim": 96, "num_layers": 2}, "google/umt5-xxl/spiece.model": w.spiece}
    return behind("blocks/", files | {"models_t5_umt5-xxl-enc-fp8.pth": w.original_t5}), "blocks"


def distilled(w):
    wrapped = {name.replace("blocks.0.", "blocks.0._fsdp_wrapped_module."): one for name, one in w.dit.items()}
    others = behind("model.", w.other_dit)
    return {"critic": others, "generator": others, None: 0.5, "generator_ema": behind("model._orig_mod.", wrapped)}


LOADED = {
    "all in one": lambda w: ({"checkpoints/all.safetensors": w.whole}, "checkpoints/all.safetensors"),
    "all in one, by its folder": lambda w: ({"m/checkpoints/all.sft": w.dit | w.rest, "m/vae/put_here": b""}, "m"),
    "ComfyUI": lambda w: (comfyui(w), "ComfyUI"),
    "a subfolder of unet": lambda w: (comfyui(w, "unet/a/b/w.safetensors"), "ComfyUI/models/unet/a/b/w.safetensors"),
    "rCM": lambda w: beside(w, "w.pth", {"state_dict": behind("net.", w.flat_dit | {"accum_iteration": ONE})}),
    "Self-Forcing": lambda w: beside(w, "dmd.pt", distilled(w)),
    "a wrong ending": lambda w: beside(w, "w.ckpt", w.dit),
    "LightX2V": in_blocks,
    "beside a trainer's copies": lambda w: beside(
        w, "w.pt", {"ema": w.other_dit, "net_ema": w.other_dit, "state_dict": w.dit}
    ),
    "diffusion_models before a loose file": lambda w: (
        comfyui(w) | {"ComfyUI/models/merge.safetensors": w.other_dit},
        "ComfyUI/models",
    ),
    "a folder's encoder before a file's own": lambda w: (
        {
            "m/all.safetensors": w.whole | behind("text_encoders.umt5xxl.transformer.", shifted(w.bare_t5)),
            "m/text_encoders/umt5.safetensors": w.t5,
        },
        "m",
    ),
}


@pytest.mark.parametrize("name", LOADED)
def test_it_samples_as_diffusers_does(wan, commands, name):
    files, base = LOADED[name](wan)
    write(commands.folder, files)
    said = commands.job("check", {"base": base}, 0), commands.sample({"base": base}, "--out", "video.mp4")
    assert commands.error(wan.latents) < 1e-4
    assert all(("laid out as CausVid or Self-Forcing" in one) == (name == "Self-Forcing") for one in said)


def test_one_file_is_trained_and_exported_as_three_parts(wan, commands):
    write(commands.folder, {"all.safetensors": wan.whole})
    commands.job("run", {"base": "all.safetensors"}, 0)
    checked = json.loads(run_sla2(commands.build, "check", "--json", "job.yaml", cwd=commands.folder).stdout)
    written = sum(file.stat().st_size for file in (commands.folder / "out").rglob("*") if file.is_file())
    # The estimate leaves the tokenizer out, which only beside so small a model counts.
    assert checked["disk_gib"] * 2**30 == pytest.approx(written - len(wan.spiece), rel=0.05)
    exported = type(wan.pipeline).from_pretrained(commands.folder / "out/model")
    for part in ("vae", "text_encoder"):
        torch.testing.assert_close(
            getattr(exported, part).state_dict(), getattr(wan.pipeline, part).state_dict(), rtol=0, atol=0
        )
    checkpoint = next((commands.folder / "out/checkpoints").iterdir())
    assert "it is a checkpoint" in commands.job("check", {"base": str(checkpoint)}, 2)


def test_skyreels_text_to_video_is_a_wan(wan, commands):
    sizes = {"num_attention_heads": 1, "num_layers": 2, "ffn_dim": 96, "text_dim": tiny_wan.TEXT_DIM}
    torch.manual_seed(0)
    theirs = tiny_wan.shaken(SkyReelsV2Transformer3DModel(**sizes))
    shutil.copytree(wan.folder, commands.folder / "SkyReels-V2", ignore=shutil.ignore_patterns("transformer"))
    theirs.save_pretrained(commands.folder / "SkyReels-V2/transformer")
    noise = torch.randn(1, 16, 2, 4, 6)
    save_file({"latents": noise}, commands.folder / "noise")
    flags = ["--model", "SkyReels-V2", "--prompt", PROMPT, "--noise", "noise", "--sigmas", 1, "--guidance", 1]
    assert (
        "24 fps" in run_sla2(commands.build, "sample", *flags, "--latents-out", "latents", cwd=commands.folder).stderr
    )
    with torch.no_grad():
        text, _ = wan.pipeline.encode_prompt(PROMPT, do_classifier_free_guidance=False, max_sequence_length=512)
        assert commands.error(noise - theirs(noise, torch.tensor([1000.0]), text).sample) < 1e-4


@pytest.mark.parametrize(
    ("name", "doubt"),
    [
        ("wan2.2-t2v-rapid-aio.safetensors", "named as a Wan2.2 model, but is one transformer"),
        ("Wan2.2-T2V-A14B/transformer/diffusion_pytorch_model.safetensors", "named as a Wan2.2 model"),
        ("myMix_HIGH.safetensors", "like a Wan2.2 expert's"),
        ("Wan2.2/low/model.safetensors", "like a Wan2.2 expert's"),
        ("wan2.1_low_vram.safetensors", None),
        ("Phantom-Wan-1.3B.pth", "no reference pictures"),
        ("Wan2_1-T2V-14B_CausVid_fp8.safetensors", "every frame attends to all others"),
        ("wan2.1_t2v_14b_lightx2v_4step.safetensors", "finetune.objective: distill"),
        ("wan2.1_t2v_1.3B_fp16.safetensors", None),
        ("low_noise_trials/wan2.1_t2v_1.3B_fp16.safetensors", None),
    ],
)
def test_a_name_that_says_more_than_the_tensors_is_warned_of(wan, commands, name, doubt):
    write(commands.folder, {name: wan.dit})
    said = commands.job("check", {"base": name, "text_encoder": str(wan.folder), "vae": "pixels"}, 0)
    assert doubt in said if doubt else "taken for" not in said


@pytest.mark.parametrize(
    "pattern",
    [
        "Wan2_2-T2V-A14B_{upper}_fp8_e4m3fn_scaled_KJ.safetensors",
        "TurboWan2.2-T2V-A14B-{lower}-720P.pth",
        "wan22Remix_t2v{title}V20.safetensors",
        "Wan2_2-T2V-A14B_{lower}_KJ.safetensors",
        "{lower}_noise_model/distill_model.safetensors",
        "diffusion_models/2_2/wan2.2_t2v_{lower}_noise_14B.safetensors",
    ],
)
def test_experts_find_each_other(wan, commands, pattern):
    high, low = (pattern.format(lower=word, upper=word.upper(), title=word.title()) for word in ("high", "low"))
    write(commands.folder, {high: wan.dit, low: wan.other_dit})
    for base in (low, "."):
        said = commands.job("check", {"base": base, "text_encoder": str(wan.folder), "vae": "pixels"}, 0)
        first, second = said.split("is Wan2.2 text-to-video A14B, with the experts")[1].split(" and ")[:2]
        assert "high" in first.lower() and "low" in second.lower()


def test_a_folder_with_one_file_keeps_its_scheduler(wan, commands):
    scheduler = {"_class_name": "UniPCMultistepScheduler", "flow_shift": 11.0}
    write(commands.folder, {"m/w.safetensors": wan.dit, "m/scheduler/scheduler_config.json": scheduler})
    commands.job("check", {"base": "m", "text_encoder": str(wan.folder), "vae": "pixels", "sampling": {"steps": 2}}, 0)
    checked = json.loads(run_sla2(commands.build, "check", "--json", "job.yaml", cwd=commands.folder).stdout)
    assert checked["job_message"]["model"]["sampling"]["shift"] == 11


def test_a_check_needs_only_the_json_files(wan, commands):
    shutil.copytree(wan.folder, commands.folder / "m", ignore=shutil.ignore_patterns("*.safetensors", "*.model"))
    assert list((commands.folder / "m/transformer").glob("*.index.json"))
    assert "a run needs the weights" in commands.job("check", {"base": "m"}, 0)
    assert "holds no weights of a Wan transformer" in commands.job("run", {"base": "m"}, 2)


def as_dit(change, name="w.safetensors"):
    return lambda w: ({name: change(w)}, {"base": name, "text_encoder": str(w.folder), "vae": str(w.folder)})


def with_tensors(more, *removed):
    return as_dit(lambda w: without(w.dit, *removed) | more)


def as_part(key, change, name="part.safetensors"):
    return lambda w: ({name: change(w)}, {"base": str(w.folder), key: name.split("/")[0]})


def with_config(config):
    return lambda w: ({"m/config.json": config, "m/model.safetensors": w.dit}, {"base": "m"})


def vace(_):
    sizes = {"num_attention_heads": 1, "num_layers": 1, "ffn_dim": 8, "text_dim": 8, "vace_layers": [0]}
    return WanVACETransformer3DModel(**sizes).state_dict()


def with_router(**changes):
    def make(w):
        shapes = {"proj_q": (1, 128, 128), "proj_k": (1, 128, 128), "alpha_logit": (1, 1)}
        tensors = {f"blocks.{layer}.{name}": torch.ones(shapes[name]) for layer in range(2) for name in shapes}
        tensors |= behind("blocks.1.", changes)
        notes = {"format_version": "1", "sparsity": "0.5", "grid": "2x2x3"}
        settings = {"format_version": 1, "method": "sla2", "sparsity": 0.5, "quantization": "none", "grid": "2x2x3"}
        files = {"m": lambda path: shutil.copytree(w.folder, path), "m/sla2/config.json": settings}
        return files | {"m/sla2/router.safetensors": lambda path: save_file(tensors, path, notes)}, {"base": "m"}

    return make


INT8 = torch.ones(128, 128, dtype=torch.int8)
FP8 = torch.ones(128, 128).to(torch.float8_e4m3fn)
NAN = torch.full((128,), torch.nan)
LORA = {f"{Q}.lora_A.weight": torch.ones(4, 128), f"{Q}.lora_B.weight": torch.ones(128, 4)}
NF4 = {f"{Q}.weight": INT8.view(-1, 1)[::2].byte(), f"{Q}.weight.quant_state.bitsandbytes__nf4": ONE.byte()}
FULL = "Comfy-Org/Wan_2.1_ComfyUI_repackaged"
UMT5_FILE = "ComfyUI/models/clip/umt5_xxl_fp16.safetensors"

# Each has the words of its refusal.
REFUSED = {
    "GGUF": (as_dit(lambda _: GGUF, "w.gguf"), "is a GGUF file", FULL),
    "GGUF by another name": (as_dit(lambda _: GGUF), "is a GGUF file"),
    "a GGUF expert": (as_dit(lambda _: GGUF, "Wan2.2-T2V-A14B-HighNoise-Q4_K_M.gguf"), "is a GGUF file"),
    "a GGUF encoder's folder": (as_part("text_encoder", lambda _: GGUF, "t/umt5-Q8_0.gguf"), "is a GGUF file", FULL),
    "a GGUF VAE": (as_part("vae", lambda _: GGUF, "vae.gguf"), "is a GGUF file", FULL),
    "a GGUF LoRA": (as_part("loras", lambda _: GGUF, "lora.gguf"), "is a GGUF file"),
    "a repository of GGUF experts": (
        lambda _: (
            {f"r/{x}Noise/Wan2.2-{x}Noise-Q{n}.gguf": GGUF for x in ("High", "Low") for n in (4, 8)},
            {"base": "r"},
        ),
        "is a GGUF file",
    ),
    "GGUF among others": (
        lambda w: (without(comfyui(w), UMT5_FILE) | {"ComfyUI/models/text_encoders/u.gguf": GGUF}, {"base": "ComfyUI"}),
        "u.gguf is a GGUF file",
        "--text-encoder",
    ),
    "two that would do": (
        lambda w: (comfyui(w) | {"ComfyUI/models/clip/umt5_fp8.safetensors": w.t5}, {"base": "ComfyUI"}),
        "several models (umt5_fp8.safetensors, umt5_xxl_fp16.safetensors)",
    ),
    "NF4": (with_tensors(NF4), "to NF4 by bitsandbytes", FULL),
    "LightX2V's int8": (with_tensors({f"{Q}.weight": INT8, f"{Q}.weight_scale": torch.ones(128, 1)}), "to integers"),
    "TurboDiffusion's int8": (with_tensors({f"{Q}.int8_weight": INT8}, f"{Q}.weight"), "as TurboDiffusion does"),
    "Quanto": (with_tensors({f"{Q}.weight._data": INT8}, f"{Q}.weight"), "by Quanto"),
    "Quanto's int4": (
        with_tensors({f"{Q}.weight._data._data": INT8.byte(), f"{Q}.weight._scale": ONE}, f"{Q}.weight"),
        "by Quanto",
    ),
    "GPTQ": (with_tensors({f"{Q}.qweight": INT8.int()}, f"{Q}.weight"), "as GPTQ"),
    "Model Optimizer's NVFP4": (with_tensors({f"{Q}.weight": INT8.byte(), f"{Q}.weight_scale_2": ONE}), "NVFP4"),
    "compressed-tensors": (with_tensors({f"{Q}.weight_packed": INT8.int()}, f"{Q}.weight"), "compressed-tensors", FULL),
    "a pipeline without its encoder": (
        lambda w: (
            {"m": lambda path: shutil.copytree(w.folder, path, ignore=shutil.ignore_patterns("text_encoder"))},
            {"base": "m"},
        ),
        "give one as model.text_encoder or --text-encoder",
    ),
    "FP8 with more to it": (with_tensors({f"{Q}.weight": FP8, f"{Q}.zero_point": ONE}), "quantized in a way", FULL),
    "an encoder with unknown scales": (
        as_part("text_encoder", lambda w: w.t5 | {"shared.weight_scale_inv": ONE}),
        "a scale for each block",
    ),
    "SLA": (with_tensors({"blocks.0.self_attn.attn_op.local_attn.proj_l.bias": ONE}), "TurboDiffusion (SLA)"),
    "FastWan": (with_tensors({"blocks.0.to_gate_compress.bias": ONE}), "FastVideo (VSA)"),
    "FLF2V": (with_tensors({"img_emb.emb_pos": ONE, "img_emb.proj.0.bias": ONE}), "FLF2V"),
    "SkyReels DF": (with_tensors({"fps_embedding.weight": ONE}), "SkyReels-V2 diffusion-forcing"),
    "MultiTalk": (with_tensors({"audio_proj.proj1.bias": ONE, "img_emb.proj.0.bias": ONE}), "follows speech"),
    "VACE": (as_dit(vace), "is a Wan VACE model"),
    "a VACE module": (
        as_dit(lambda _: {"vace_blocks.0.modulation": ONE}, "Wan2_2_Fun_VACE_module_A14B_HIGH.safetensors"),
        "holds no Wan transformer",
        "VACE",
    ),
    "CLIP": (as_dit(lambda _: {"visual.patch_embedding.weight": ONE}), "holds no Wan transformer"),
    "an expert's LoRA": (as_dit(lambda _: LORA, "wan2.2_t2v_high_noise_lora.safetensors"), "not a whole model"),
    "an unmerged LoRA": (with_tensors(LORA), "has not been merged"),
    "two in a file": (as_dit(lambda w: behind("a.", w.dit) | behind("b.", w.dit)), "more than one Wan transformer"),
    "a model as a LoRA": (as_part("loras", lambda w: w.dit), "is a whole model, not a LoRA"),
    "an encoder as the VAE": (as_part("vae", lambda w: w.t5), "holds no Wan VAE, but a T5 or umT5 text encoder"),
    "a folder without a VAE": (as_part("vae", lambda _: b"", "empty/put_vae_here"), "holds no weights of a Wan VAE"),
    "no tokenizer": (
        as_part("text_encoder", lambda w: w.original_t5, "t/u.safetensors"),
        "hf download google/umt5-xxl",
    ),
    "Flux's T5": (as_part("text_encoder", lambda w: w.plain_t5), "is a T5 and not Wan's umT5"),
    "a repeated piece": (
        lambda w: (
            {"t/u.safetensors": w.bare_t5, "t/spiece.model": w.spiece + b"\n\x03\n\x01s"},
            {"base": str(w.folder), "text_encoder": "t"},
        ),
        "repeats a piece",
    ),
    "NaN": (with_tensors({f"{Q}.bias": NAN.bfloat16()}), "NaN"),
    "NaN in a LoRA": (as_part("loras", lambda _: {f"{Q}.diff_b": NAN.half()}), "NaN"),
    "NaN in the encoder": (
        as_part("text_encoder", lambda w: w.t5 | {"encoder.final_layer_norm.weight": NAN[:32]}),
        "NaN",
    ),
    "NaN in the router": (with_router(alpha_logit=NAN[:1].view(1, 1)), "router.safetensors"),
    "a router for another grid": (with_router(alpha_logit=torch.ones(1, 2)), "router"),
    "a causal config": (with_config({"_class_name": "CausalWanModel"}), "config of a causal Wan model"),
    "another family's config": (with_config({"_class_name": "AnimateDiffModel"}), "config of a AnimateDiffModel"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_check_refuses_what_a_run_and_the_loader_do(wan, commands, name):
    """`sla2 sample` has none of a job's checks before its loader, which is the one that training uses."""
    make, *words = REFUSED[name]
    files, model = make(wan)
    write(commands.folder, files)
    sampled = commands.sample(model, "--out", "video.mp4", status=2)
    for said in (commands.job("check", model, 2), commands.job("run", model, 2), sampled):
        assert all(word in said for word in words), said
    assert not (commands.folder / "out").exists()
