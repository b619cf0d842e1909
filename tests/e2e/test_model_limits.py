"""Each count and nesting in a model's files has a limit, and `sla2 check` names it in little memory and time."""

import json
import resource
import struct
import zipfile

import pytest

from model import tiny_wan
from support.cluster import run_sla2

# Of writable memory, which a mapped file counts towards, and of processor time.
MOST_MIB, MOST_SECONDS = 384, 10
SIZES = {"dim": 128, "ffn_dim": 8, "num_layers": 1}
EMPTY = {"dtype": "F32", "shape": [0], "data_offsets": [0, 0]}
MANY = 3_000_000
INDEX = "m/model.safetensors.index.json"


def nested(levels=MANY):
    return '{"a":' + "[" * levels + "]" * levels + "}"


def listing(count):
    return '{"a":[' + ",".join(["[]"] * count) + "]}"


def safetensors(header):
    text = (header if isinstance(header, str) else json.dumps(header, separators=(",", ":"))).encode()
    return struct.pack("<Q", len(text)) + text


def tensors(count, prefix=""):
    return safetensors({f"{prefix}{number}": EMPTY for number in range(count)})


def with_alpha(notes):
    return safetensors({"__metadata__": notes, "proj_out.alpha": EMPTY})


def pth(pickle, more_members=0):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("a/data.pkl", b"\x80\x02" + pickle + b".")
            archive.writestr("a/data/0", bytes(4))
            for number in range(more_members):
                archive.writestr(f"a/{number:01000}", b"")

    return write


def text(word):
    return b"X" + struct.pack("<I", len(word)) + word


# A tensor of one number, which is remembered as 0.
TENSOR = b"ctorch._utils\n_rebuild_tensor_v2\n((" + text(b"storage") + b"ctorch\nFloatStorage\n" + text(b"0")
TENSOR += text(b"cpu") + b"K\x01tQK\x00))\x89}tRq\x00"


def tree(leaf, levels=12):
    """Each level has the one below it 16 times."""
    return leaf + (b"(" + b"h\x00" * 16 + b"tq\x00") * levels


def encoder(name, contents):
    return {"m/config.json": json.dumps(SIZES), f"t/{name}": contents}, {"base": "m", "text_encoder": "t"}


def lora(files, name="l.safetensors"):
    return files | {"m/config.json": json.dumps(SIZES)}, {"base": "m", "loras": name}


def base(files):
    return files, {"base": "m"}


def one_file(contents):
    return {"w": contents}, {"base": "w"}


def setting(name, contents):
    return base({"m/transformer/config.json": json.dumps(SIZES), f"m/{name}": contents})


CASES = {
    "a large config": (lambda: base({"m/config.json": nested()}), "1 MiB"),
    "a deep config": (lambda: base({"m/config.json": nested(500_000)}), "16 levels"),
    "a long config": (lambda: base({"m/config.json": listing(300_000)}), "10000"),
    "a deep scheduler": (lambda: setting("scheduler/scheduler_config.json", nested(500_000)), "16 levels"),
    "a long sampling.json": (lambda: setting("sampling.json", listing(300_000)), "10000"),
    "a deep model_index.json": (lambda: setting("model_index.json", nested(500_000)), "16 levels"),
    "a deep index": (lambda: base({INDEX: nested()}), "16 levels"),
    "a long index": (lambda: base({INDEX: listing(MANY)}), "100000"),
    "a large index": (lambda: base({INDEX: " " * 17 * 2**20}), "16 MiB"),
    "many listed shards": (lambda: base({INDEX: json.dumps({"weight_map": {n: f"{n}" for n in range(9999)}})}), "1000"),
    "many named shards": (lambda: base({"m/w-00001-of-99999.safetensors": tensors(1)}), "1000"),
    "many tensors in shards": (
        lambda: base({f"m/w-0000{n}-of-00002.safetensors": tensors(50_001, f"{n}.") for n in (1, 2)}),
        "100000",
    ),
    "many files": (lambda: base({f"m/{n}.pt": "" for n in range(2001)}), "2000"),
    "a deep header": (lambda: one_file(safetensors(nested())), "16 levels"),
    "a long header": (lambda: one_file(safetensors(listing(MANY))), "1000000"),
    "a large header": (lambda: one_file(safetensors("{" + " " * 2**25 + "}")), "32 MiB"),
    "many tensors": (lambda: one_file(tensors(100_001)), "100000"),
    "many notes": (lambda: one_file(safetensors({"__metadata__": dict.fromkeys(range(10_001), "")})), "10000"),
    "a long name": (lambda: one_file(tensors(1, "a" * MANY)), "512 bytes"),
    "many dimensions": (lambda: one_file(safetensors({"a": EMPTY | {"shape": [0] * 900_000}})), "16"),
    "many marks": (lambda: one_file(pth(b"(" * 10 * MANY)), "1000000"),
    "many values": (lambda: one_file(pth(b"]" * 10 * MANY)), "1000000"),
    "many references": (lambda: one_file(pth(b"N" + b"\x94" * 10 * MANY)), "1000000"),
    "a deep pickle": (lambda: one_file(pth(b")" + b"\x85" * 900_000)), "16 levels"),
    "a tree of nothing": (lambda: one_file(pth(tree(b"Nq\x00"))), "1000000"),
    "a tree of tensors": (lambda: one_file(pth(b"}" + text(b"a" * 400) + b"](" + tree(TENSOR) + b"es")), "100000"),
    "a long key": (lambda: one_file(pth(b"}" + text(b"a" * MANY) + TENSOR + b"s")), "512 bytes"),
    "many members": (lambda: one_file(pth(TENSOR, more_members=9000)), "8 MiB"),
    "a deep tokenizer.json": (lambda: encoder("tokenizer.json", nested()), "16 levels"),
    "a long tokenizer.json": (lambda: encoder("tokenizer.json", listing(MANY)), "2000000"),
    "a large spiece.model": (lambda: encoder("spiece.model", b"\n\0" * 3 * MANY), "16 MiB"),
    "a LoRA of many tensors": (lambda: lora({"l.safetensors": tensors(100_001)}), "100000"),
    "a LoRA's deep note": (
        lambda: lora({"l.safetensors": with_alpha({"lora_adapter_metadata": nested(500_000)})}),
        "16 levels",
    ),
    "a LoRA's long settings": (
        lambda: lora(
            {"adapter_model.safetensors": with_alpha({}), "adapter_config.json": listing(300_000)},
            "adapter_model.safetensors",
        ),
        "10000",
    ),
}


def cap():
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_MIB * 2**20,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS,) * 2)


@pytest.mark.parametrize("name", CASES)
def test_the_limit_is_named_under_a_cap(build, clips, tmp_path, name):
    make, limit = CASES[name]
    files, model = make()
    if "text_encoder" in model:
        tiny_wan.umt5().save_pretrained(tmp_path / "t")
    for file, contents in files.items():
        path = tmp_path / file
        path.parent.mkdir(parents=True, exist_ok=True)
        if callable(contents):
            contents(path)
        else:
            path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    (tmp_path / "job.yaml").write_text(json.dumps({"model": model, "data": {"path": str(clips)}}))
    said = run_sla2(build, "check", tmp_path / "job.yaml", status=2, preexec_fn=cap).stderr
    assert f"limit of {limit}" in said and not said.split(f"limit of {limit}")[1][0].isdigit()
    assert len(said) < 2000
