"""The Python package `sla2`."""

import json
import shutil

import pytest
import torch
from diffusers import WanTransformer3DModel

from model import tiny_wan


def operator_inputs(tokens):
    torch.manual_seed(0)
    q, k, v = (torch.randn(1, 2, tokens, 64, requires_grad=True) for _ in range(3))
    alpha_logit = torch.randn(2, (tokens + 127) // 128, requires_grad=True)
    return q, k, v, torch.randn(2, 64, 64), torch.randn(2, 64, 64), alpha_logit


def predict(transformer):
    torch.manual_seed(0)
    latents, text = torch.randn(1, 16, 3, 24, 40), torch.randn(1, 512, tiny_wan.TEXT_DIM)
    return transformer(latents.to(transformer.dtype), torch.tensor([500]), text.to(transformer.dtype)).sample.float()


def test_attention_without_sparsity_is_dense_attention(sla2):
    inputs = operator_inputs(200)
    expected = torch.nn.functional.scaled_dot_product_attention(*inputs[:3])
    torch.testing.assert_close(sla2.attention(*inputs, 0.0), expected, rtol=0, atol=1e-4)
    assert sla2.kernel() == torch.ops.sla2.kernel()


def test_operator_passes_opcheck(sla2):
    results = torch.library.opcheck(torch.ops.sla2.attention.default, (*operator_inputs(200), 0.5, "int8"))
    assert set(results.values()) == {"SUCCESS"}


def test_attention_compiles_whole_for_any_length(sla2):
    compiled = torch.compile(sla2.attention, fullgraph=True, dynamic=True, backend="aot_eager")
    for tokens in (200, 333):
        inputs = operator_inputs(tokens)
        trained = [tensor for tensor in inputs if tensor.requires_grad]
        outputs = [function(*inputs, 0.5, "int8") for function in (compiled, sla2.attention)]
        torch.testing.assert_close(*[(out, torch.autograd.grad(out.square().sum(), trained)) for out in outputs])


def test_applied_model_works_fused_compiled_and_in_bfloat16(sla2, exported):
    transformer = WanTransformer3DModel.from_pretrained(exported / "transformer").requires_grad_(False)
    names = set(transformer.state_dict())
    sla2.apply(transformer, exported)
    sla2.apply(transformer, exported, "none")
    assert set(transformer.state_dict()) == names
    expected = predict(transformer)

    transformer.fuse_qkv_projections()
    torch.testing.assert_close(predict(transformer), expected, rtol=0, atol=1e-4)
    transformer.compile_repeated_blocks(fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(predict(transformer), expected, rtol=0, atol=1e-4)

    narrow = WanTransformer3DModel.from_pretrained(exported / "transformer", dtype=torch.bfloat16)
    sla2.apply(narrow, exported, "none")
    assert (predict(narrow) - expected).norm() < 0.1 * expected.norm()


def test_apply_names_what_does_not_fit(sla2, base, exported, tmp_path):
    with pytest.raises(FileNotFoundError, match="has no sla2/config.json"):
        sla2.apply(tiny_wan.dit(), base[0])
    with pytest.raises(ValueError, match=r"\(2, 1, 128\), but the model has \(2, 2, 64\)"):
        sla2.apply(tiny_wan.dit(), exported)
    with pytest.raises(TypeError, match="not Linear"):
        sla2.apply(torch.nn.Linear(1, 1), exported)

    config = shutil.copytree(exported / "sla2", tmp_path / "sla2") / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"format_version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        sla2.apply(tiny_wan.dit(heads=1, head_dim=128), tmp_path)
