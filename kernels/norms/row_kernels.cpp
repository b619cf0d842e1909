#include "kernels/norms/row_kernels.h"

#include "kernels/cpu/backend.h"
#include "kernels/cpu/instruction_sets.h"

namespace sla2::kernels::fused {
namespace {

namespace norms = cuda::norms;

class OnGpu final : public RowKernels {
 public:
  explicit OnGpu(std::shared_ptr<const cuda::Launcher> launcher)
      : launcher_(std::move(launcher)), kernels_(launcher_->norm_kernels()) {}

  at::Device device() const override { return launcher_->device(); }

  void run(const norms::AddNormArguments& a) const override { launch(kernels_.add_norm, a.shape, false, a); }

  void run(const norms::AddNormBackwardArguments& a) const override {
    const bool sums = a.d_gate != nullptr || a.d_weight != nullptr || a.d_bias != nullptr;
    launch(kernels_.add_norm_backward.at(sums), a.shape, sums, a);
  }

  void run(const norms::HeadNormArguments& a) const override { launch(kernels_.head_norm, a.inputs.shape, false, a); }

  void run(const norms::HeadNormBackwardArguments& a) const override {
    const bool sums = a.d_weight != nullptr;
    launch(kernels_.head_norm_backward.at(sums), a.inputs.shape, sums, a);
  }

  void run(const norms::RoundRowsArguments& a) const override { launch_on_rows(kernels_.round_rows, a); }
  void run(const norms::ScaleSumsArguments& a) const override { launch_on_rows(kernels_.scale_sums, a); }

 private:
  template <class Arguments>
  void launch_on_rows(const cuda::Kernel<Arguments>& kernel, const Arguments& arguments) const {
    const auto blocks = static_cast<int>((arguments.rows + norms::kRowsOfBlock - 1) / norms::kRowsOfBlock);
    launcher_->launch(kernel, blocks, kernel.threads, &arguments);
  }

  template <class Arguments>
  void launch(const cuda::Kernel<Arguments>& kernel, const norms::RowShape& shape, bool sums,
              const Arguments& arguments) const {
    const int runs = shape.samples * (sums ? norms::summed_runs(shape.tokens) : shape.tokens);
    const int threads = std::max(shape.team, cuda::kLanes);
    const int teams = threads / shape.team;
    launcher_->launch(kernel, (runs + teams - 1) / teams, threads, &arguments);
  }

  std::shared_ptr<const cuda::Launcher> launcher_;
  const norms::NormKernels& kernels_;
};

class OnProcessor final : public RowKernels {
 public:
  explicit OnProcessor(const cpu::Kernels& kernels) : kernels_(kernels) {}

  at::Device device() const override { return at::kCPU; }

  void run(const norms::AddNormArguments& a) const override { call(kernels_.rows.add_norm, a); }
  void run(const norms::AddNormBackwardArguments& a) const override { call(kernels_.rows.add_norm_backward, a); }
  void run(const norms::HeadNormArguments& a) const override { call(kernels_.rows.head_norm, a); }
  void run(const norms::HeadNormBackwardArguments& a) const override { call(kernels_.rows.head_norm_backward, a); }
  void run(const norms::RoundRowsArguments& a) const override { call(kernels_.rows.round_rows, a); }
  void run(const norms::ScaleSumsArguments& a) const override { call(kernels_.rows.scale_sums, a); }

  // With VNNI, ATen's product is oneDNN's, which is the faster only if it has instructions that these kernels lack.
  // Without, it is a plain loop, and oneDNN's own overflows 16 bits.
  const cpu::Kernels* own_products() const override {
    return kernels_.byte_linear != nullptr && (kernels_.uses_vnni || !cpu::has_vnni()) ? &kernels_ : nullptr;
  }

 private:
  void call(auto step, const auto& arguments) const {
    cpu::Team team = cpu::all_threads(kernels_);
    step(team, arguments);
  }

  const cpu::Kernels& kernels_;
};

}  // namespace

SharedKernels on_gpu(std::shared_ptr<const cuda::Launcher> launcher) {
  return std::make_shared<OnGpu>(std::move(launcher));
}

SharedKernels on_processor(const cpu::Kernels& kernels) { return std::make_shared<OnProcessor>(kernels); }

}  // namespace sla2::kernels::fused
