"""`sla2.apply` on transformers whose weights diffusers' quantizers hold."""

import diffusers
import gguf
import pytest
import torch
from comfyui_check.models import difference
from diffusers import WanTransformer3DModel
from torchao.quantization import Int8WeightOnlyConfig, quantize_

from model import tiny_wan
from python.features import convert_without_apply, predict

pytestmark = pytest.mark.filterwarnings("ignore:.*(Sample the|sample it without)", "error:.*other weights")


def by_torchao(model, _):
    config = diffusers.TorchAoConfig(Int8WeightOnlyConfig())
    return WanTransformer3DModel.from_pretrained(model / "transformer", quantization_config=config, dtype=torch.float32)


def from_gguf(model, folder):
    writer, kind = gguf.GGUFWriter(folder / "wan.gguf", "wan"), gguf.GGMLQuantizationType.Q8_0
    for name, tensor in tiny_wan.original_dit_state(
        WanTransformer3DModel.from_pretrained(model / "transformer")
    ).items():
        if tensor.dim() == 2 and "time_" not in name:
            writer.add_tensor(name, gguf.quantize(tensor.numpy(), kind), raw_dtype=kind)
        else:
            writer.add_tensor(name, tensor.numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return WanTransformer3DModel.from_single_file(
        str(folder / "wan.gguf"),
        config=str(model / "transformer"),
        quantization_config=diffusers.GGUFQuantizationConfig(),
    )


@pytest.mark.parametrize("load", [by_torchao, from_gguf])
@torch.no_grad()
def test_a_quantized_transformer_is_converted(sla2, converted, tmp_path, load):
    model = converted("wan21", True)
    transformer, reference = (load(model, tmp_path) for _ in range(2))
    plain = WanTransformer3DModel.from_pretrained(model / "transformer")
    with pytest.raises(ValueError, match="cannot multiply in 8 bits, since they are quantized"):
        sla2.apply(transformer, model, linear="int8")
    for each in (transformer, plain):
        sla2.apply(each, model)
    result = predict(transformer)
    assert 1e-4 < difference(result, predict(plain)) < 2e-2

    # Without its output layers, the model can be had without `apply`.
    sla2.apply(transformer, converted("wan21"))
    assert difference(predict(transformer), predict(convert_without_apply(reference, converted("wan21")))) < 1e-5


@torch.no_grad()
def test_quantizing_may_follow_apply_unless_that_has_rounded_the_layers(sla2, converted):
    model = converted("wan21", True)
    first, last, rounded = (WanTransformer3DModel.from_pretrained(model / "transformer") for _ in range(3))
    sla2.apply(first, model)
    sla2.apply(rounded, model, linear="int8")
    for transformer in (first, last, rounded):
        quantize_(transformer, Int8WeightOnlyConfig())
    sla2.apply(last, model)
    assert torch.equal(predict(first), predict(last))
    with pytest.raises(
        ValueError, match="quantized after sla2.apply had made it 8-bit; apply again with linear='none'"
    ):
        predict(rounded)
    sla2.apply(rounded, model, linear="none")
    assert torch.equal(predict(rounded), predict(last))
