// Runs passes of the CUDA back end in the emulator, on one head of 128 channels in bfloat16, and prints the work of
// each launch and of each ATen operator between them, as a line of JSON.
//
// Usage: sla2_cuda_counts PASS,PASS... TOKENS KEEP [TOKENS KEEP]...

#include <ATen/ATen.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/record_function.h>

#include <iomanip>
#include <iostream>

#include "kernels/cuda/backend.h"
#include "kernels/reference/definition.h"
#include "tests/kernels/cuda/emulator/emulator.h"
#include "tests/kernels/cuda/emulator/norm_kernels.h"

namespace sla2::kernels::testing {
namespace {

using cuda::emulator::Counts;

std::vector<Counts> steps;

struct CountingLauncher final : cuda::Launcher {
  at::Device device() const override { return at::kCPU; }
  const cuda::Kernels& kernels() const override { return cuda::emulator::kernels(); }
  const cuda::norms::NormKernels& norm_kernels() const override { return cuda::emulator::norm_kernels(); }

  void launch(const cuda::KernelCode& kernel, int blocks, int threads, const void* arguments) const override {
    cuda::emulator::launch(kernel, blocks, threads, arguments, {.counts = &steps});
  }
};

std::vector<at::Tensor> tensors_among(const auto& values) {
  std::vector<at::Tensor> tensors;
  for (const c10::IValue& value : values) {
    if (value.isTensor() && value.toTensor().defined()) tensors.push_back(value.toTensor());
    if (value.isTensorList()) std::ranges::copy(value.toTensorVector(), std::back_inserter(tensors));
  }
  return tensors;
}

/// An operator that the back end calls reads each of its arguments once and writes each result, unless it only makes a
/// view or allocates. What it calls in turn is part of it.
struct OperatorCall : at::ObserverContext {
  static inline int depth = 0;
  std::vector<at::Tensor> inputs;

  static std::unique_ptr<at::ObserverContext> start(const at::RecordFunction& call) {
    auto context = std::make_unique<OperatorCall>();
    if (depth++ == 0) context->inputs = tensors_among(call.inputs());
    return context;
  }

  static void end(const at::RecordFunction& call, at::ObserverContext* context) {
    if (--depth > 0) return;
    const std::string name = call.name();
    const std::vector<at::Tensor>& inputs = dynamic_cast<OperatorCall&>(*context).inputs;
    const std::vector<at::Tensor> outputs = tensors_among(call.outputs());
    const bool is_view = !inputs.empty() && !outputs.empty() && outputs[0].is_alias_of(inputs[0]) &&
                         !call.operator_schema().value().is_mutable();
    if (is_view || name.starts_with("aten::empty")) return;
    Counts& step = steps.emplace_back(name);
    for (const auto* tensors : {&inputs, &outputs}) {
      for (const at::Tensor& x : *tensors) step.bytes += x.numel() * x.element_size();
    }
    step.block_bytes = step.bytes;
    if (name == "aten::matmul") step.operations["float32"] = 2 * outputs[0].numel() * inputs[0].size(-1);
  }
};

void print_counts(const std::string& pass, int64_t tokens, int64_t keep, const std::function<void()>& work) {
  steps.clear();
  const at::CallbackHandle callback = at::addThreadLocalCallback(
      at::RecordFunctionCallback(OperatorCall::start, OperatorCall::end).needsInputs(true).needsOutputs(true));
  work();
  at::removeCallback(callback);
  for (const Counts& step : steps) {
    std::cout << R"({"pass": )" << std::quoted(pass) << R"(, "tokens": )" << tokens << R"(, "keep": )" << keep
              << R"(, "name": )" << std::quoted(step.kernel) << R"(, "counts": {"bytes": )" << step.bytes
              << R"(, "block bytes": )" << step.block_bytes;
    for (const auto& [format, count] : step.operations) std::cout << ", " << std::quoted(format) << ": " << count;
    std::cout << "}}\n";
  }
}

/// Each query block keeps the key blocks from its own first on, so with two or more, every key block is read.
Routing banded_routing(int64_t tokens, int64_t keep) {
  const at::Tensor own = 2 * at::arange(query_blocks(tokens), at::kInt).view({1, 1, -1, 1});
  return whole_routing((own + at::arange(keep, at::kInt)) % key_blocks(tokens));
}

void count_pass(const std::string& pass, int64_t tokens, int64_t keep) {
  const auto backend = cuda::make_backend("cuda", std::make_unique<CountingLauncher>());
  const reference::Problem p = reference::random_problem(tokens, 128, at::kBFloat16);
  const Routing routing = banded_routing(tokens, keep);
  const at::Tensor floats = p.v.to(at::kFloat);
  // The centroids of 480p, at any length.
  const at::Tensor centroids = floats.narrow(2, 0, 512);
  const BiasedInputs tail{p.q, centroids, centroids, at::zeros({1, 1, query_blocks(tokens), 512})};
  const SparseOutput tail_grad{floats, at::zeros({1, 1, tokens})};
  // As the operators in kernels/attention.cpp call the back end.
  const auto inputs = [&] { return Inputs{p.q, p.k, p.v, backend->key_mean(p.k), routing}; };
  const auto forward = [&](Quantization mode, bool keep_sparse) {
    whole_routing(backend->route(p.q, p.k, p.proj_q, p.proj_k, keep));
    backend->forward(inputs(), p.alpha_logit, mode, keep_sparse);
  };
  const std::map<std::string, std::function<void()>> passes = {
      {"int8", [&] { forward(Quantization::kInt8, /*keep_sparse=*/false); }},
      {"int8-training", [&] { forward(Quantization::kInt8, /*keep_sparse=*/true); }},
      {"fp8-training", [&] { forward(Quantization::kFp8, /*keep_sparse=*/true); }},
      {"none", [&] { forward(Quantization::kNone, /*keep_sparse=*/false); }},
      {"backward", [&] { backend->backward(inputs(), floats, p.alpha_logit, p.grad); }},
      {"tail", [&] { backend->biased(tail); }},
      {"tail-backward", [&] { backend->biased_backward(tail, tail_grad); }}};
  TORCH_CHECK(passes.contains(pass), "there is no pass named ", pass);
  print_counts(pass, tokens, keep, passes.at(pass));
}

}  // namespace
}  // namespace sla2::kernels::testing

int main(int count, char** arguments) try {
  TORCH_CHECK(count >= 4 && count % 2 == 0, "usage: sla2_cuda_counts PASS,PASS... TOKENS KEEP [TOKENS KEEP]...");
  std::istringstream passes(arguments[1]);
  for (std::string pass; std::getline(passes, pass, ',');) {
    for (int i = 2; i < count; i += 2) {
      sla2::kernels::testing::count_pass(pass, std::stoll(arguments[i]), std::stoll(arguments[i + 1]));
    }
  }
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
