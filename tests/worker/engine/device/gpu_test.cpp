#include "worker/engine/device/gpu.h"

#include <ATen/ATen.h>
#include <gmock/gmock.h>

#include <torch/csrc/distributed/c10d/HashStore.hpp>

#include "worker/engine/device/module.h"

namespace sla2::device {
namespace {

using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

// CTest hides any GPUs from these, which see how far the way to one goes without it.
TEST(WithoutAGpu, NcclLoadsAndSaysSo) {
  const Module& module = gpu_module();
  EXPECT_TRUE(at::globalContext().hasCUDART());
  const NcclRequest request{c10::make_intrusive<c10d::HashStore>(), 0, 1, {at::kCUDA, 0}, std::chrono::seconds(1)};
  EXPECT_THAT([&] { module.make_nccl(request); }, ThrowsMessage<c10::Error>(HasSubstr("no GPUs found")));
}

TEST(WithoutAGpu, ARankThatIsGivenOneDoesNotUseTheProcessorInstead) {
  EXPECT_EQ(open_gpus(), 0);
  EXPECT_THAT([] { use_gpu(0); }, ThrowsMessage<std::runtime_error>(HasSubstr("GPU 0 is wanted, but CUDA finds 0")));
}

}  // namespace
}  // namespace sla2::device
