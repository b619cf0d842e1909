"""`sla2 bench`: its figures follow from its times. No test here judges a speed."""

import json
import os
import subprocess

import pytest


def bench(build, *arguments):
    command = [build / "bin" / "sla2-engine", "bench", "attention", "--repeats", "1", *arguments]
    return subprocess.run(command, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}, capture_output=True, text=True)


def test_reports_each_kernel_at_each_size_and_sparsity(build):
    report = json.loads(bench(build, "--size", "300,700", "--sparsity", "0.5,0.97", "--json").stdout)
    rows = [row for row in report["results"] if row["tokens"] == 700 and row.get("sparsity") != 0.97]
    dense, composed, *tuned = rows
    assert (dense["kernel"], composed["kernel"], composed["kept_blocks"]) == ("dense", "composed", 5)
    assert [row["quantization"] for row in tuned] == ([] if report["kernel"] == "composed" else ["none", "int8", "fp8"])
    assert len(report["results"]) == 2 * (1 + 2 * (1 + len(tuned)))
    for row in rows:
        assert row["forward"]["dense_tera_ops_per_second"] == pytest.approx(
            4 * 700**2 * 128 / row["forward"]["seconds"] / 1e12
        )
    for row in tuned:
        assert sum(row["phase_seconds"].values()) == pytest.approx(row["with_backward"]["seconds"])
        for name in ("forward", "with_backward"):
            figures = row[name]
            assert figures["against_dense"] == pytest.approx(dense[name]["seconds"] / figures["seconds"])
            assert figures["against_composed"] == pytest.approx(composed[name]["seconds"] / figures["seconds"])
        products = 2 * 2 * 700 * 128 * (5 * 64 + 128)
        if row["quantization"] == "none":
            least = products / report["peak_ops_per_second"]["float32"]
            assert row["forward"]["share_of_peak"] == pytest.approx(least / row["forward"]["seconds"])


def test_counts_the_peak_of_the_type_that_the_products_are_in(build):
    report = json.loads(bench(build, "--size", "700", "--sparsity", "0.5", "--dtype", "bfloat16", "--json").stdout)
    dense, _, *tuned = report["results"]
    assert dense["dtype"] in ("float32", "bfloat16")
    peaks = report.get("peak_ops_per_second", {})
    assert ("bfloat16" in peaks) == (report["kernel"] in ("amx", "avx512_bf16"))
    for row in tuned[:1]:
        least = 2 * 2 * 700 * 128 * (5 * 64 + 128) / peaks.get("bfloat16", peaks["float32"])
        assert row["forward"]["share_of_peak"] == pytest.approx(least / row["forward"]["seconds"])


def test_says_when_no_tuned_kernel_serves_the_heads(build):
    table = bench(build, "--size", "200", "--sparsity", "0.5", "--dim", "72", "--no-dense", "--no-backward").stdout
    assert "No tuned kernel" in table
    assert [line.split()[:3] for line in table.splitlines() if "%" in line] == [["200", "50%", "composed"]]


@pytest.mark.parametrize(
    ("flag", "value"),
    [("--sparsity", "97"), ("--size", "1080p"), ("--dtype", "int8"), ("--device", "gpu"), ("--device", "cuda:0")],
)
def test_refuses_a_bad_value(build, flag, value):
    result = bench(build, flag, value)
    assert result.returncode == 2
    assert flag in result.stderr and value in result.stderr


def test_a_video_is_its_passes_and_a_pass_its_blocks(build):
    sizes = ["--dim", "128", "--heads", "1", "--ffn-dim", "64", "--grid", "3x2x4", "--decoded-side", "1"]
    command = [build / "bin/sla2-engine", "bench", "video", *sizes, "--layers", "7", "--repeats", "1"]
    report = json.loads(subprocess.check_output([*command, "--json"], env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}))
    assert [row["passes"] for row in report["models"]] == [100, 100, 4, 4] and not report["int8_linear"]
    for row in report["models"]:
        assert row["seconds"] == pytest.approx(row["passes"] * row["pass_seconds"])
        assert 0 < sum(row["block_parts"].values()) < row["block_seconds"] < row["pass_seconds"] / 7
    assert report["decoding"]["piece"] == "2x1x1"
    assert "25.00x" in subprocess.check_output(command, text=True)
