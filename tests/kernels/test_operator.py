"""The operator as PyTorch users meet it."""

import os
import re
import subprocess
import sys

import pytest
import torch


@pytest.fixture(scope="module", autouse=True)
def library(build):
    path = build / "lib" / "libsla2_ops.so"
    torch.ops.load_library(path)
    return path


def arguments(tokens, dim=64, dtype=torch.float32):
    torch.manual_seed(tokens)
    q, k, v = (torch.randn(2, tokens, 3, dim, dtype=dtype).transpose(1, 2).requires_grad_() for _ in range(3))
    projections = torch.randn(2, 3, dim, dim)
    return q, k, v, *projections, torch.randn(3, -(-tokens // 128), requires_grad=True)


def results(function, tensors):
    out = function(*tensors)
    return out, *torch.autograd.grad(out.square().sum(), [x for x in tensors if x.requires_grad])


def attention(*tensors):
    return torch.ops.sla2.attention(*tensors, 0.6, "int8")


@pytest.mark.parametrize(("dim", "dtype"), [(64, torch.float32), (24, torch.bfloat16)])
def test_passes_opcheck(dim, dtype):
    q, k, v, proj_q, proj_k, alpha_logit = tensors = arguments(300, dim, dtype)
    torch.library.opcheck(torch.ops.sla2.attention.default, (*tensors, 0.6, "int8"))
    torch.library.opcheck(torch.ops.sla2.route.default, (q, k, proj_q, proj_k, 0.6))
    routing = torch.ops.sla2.route(q, k, proj_q, proj_k, 0.6)
    torch.library.opcheck(torch.ops.sla2.attend.default, (q, k, v, *routing, alpha_logit, "int8"))
    torch.library.opcheck(torch.ops.sla2.attend_output.default, (q, k, v, *routing, alpha_logit, "int8"))


@pytest.mark.parametrize("wanted", [None, 0, 1, 2, 5])
def test_keeps_the_sparse_branch_only_for_a_gradient(wanted):
    tensors = [x.detach().requires_grad_(i == wanted) for i, x in enumerate(arguments(100))]
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        out = attention(*tensors)
    assert ("sla2::attend" in {event.name for event in profile.events()}) == out.requires_grad == (wanted is not None)


def test_compiles_once_for_all_lengths():
    graphs = []

    def backend(graph, example):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, example)

    compiled = torch.compile(attention, backend=backend, dynamic=True, fullgraph=True)
    for tokens in (450, 700, 1000):
        tensors = arguments(tokens)
        torch.testing.assert_close(results(compiled, tensors), results(attention, tensors), rtol=0, atol=0)
    assert len(graphs) == 1


def test_autocast_changes_nothing():
    tensors = arguments(300, dim=24)
    with torch.autocast("cpu", torch.bfloat16):
        under_autocast = attention(*tensors)
    assert torch.equal(under_autocast, attention(*tensors))


def test_runs_in_inference_mode():
    tensors = arguments(300)
    with torch.inference_mode():
        inferred = attention(*tensors)
    assert torch.equal(inferred, attention(*tensors))


def test_refuses_a_second_derivative():
    tensors = arguments(100)
    (d_q,) = torch.autograd.grad(attention(*tensors).sum(), tensors[0], create_graph=True)
    with pytest.raises(RuntimeError, match="not implemented"):
        d_q.sum().backward()


def test_raises_pythons_own_errors():
    q, *others = arguments(100)
    with pytest.raises(ValueError, match="none, int8 or fp8, but is 'int4'"):
        torch.ops.sla2.attention(q, *others, 0.5, "int4")
    with pytest.raises(TypeError, match="but is Double"):
        attention(q.double(), *others)


def ask_for_kernel(library, wanted):
    # The start-up check must neither draw from the user's generator nor be seen by a tracer.
    script = f"""
import torch
torch.ops.load_library({str(library)!r})
before = torch.get_rng_state()
with torch._subclasses.FakeTensorMode(), torch.autocast("cpu"):
    print(torch.ops.sla2.kernel())
assert torch.equal(before, torch.get_rng_state())
"""
    environment = os.environ | {"SLA2_KERNEL": wanted}
    return subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)


def test_the_environment_chooses_the_kernel(library):
    refusal = ask_for_kernel(library, "sse").stderr
    assert "SLA2_KERNEL is 'sse', which is no back end" in refusal
    usable = re.search(r"This machine can run (.*)", refusal)[1].split(", ")
    assert ("avx2" in usable) == (torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512"))
    default = ask_for_kernel(library, "")
    assert (default.returncode, default.stdout.strip()) == (0, usable[0]), default.stderr
    assert ask_for_kernel(library, "composed").stdout.strip() == "composed"


def test_no_wide_instruction_can_leak(build):
    """The linker may swap a shared function for another file's copy, so an instruction set's file shares none."""
    listing = subprocess.run(
        ["nm", "--defined-only", "--extern-only", "--demangle", "-A", build / "kernels" / "libsla2_cpu_kernels.a"],
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    shared = re.findall(r":(?:avx\w+|amx)\.cpp\.o:\w+ [TWi] (.*)", listing)
    assert "team.cpp.o" in listing
    assert shared == []
