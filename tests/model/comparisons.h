#pragma once

#include <ATen/ATen.h>
#include <gtest/gtest.h>

#include <string>

#include "model/files/safetensors.h"

namespace sla2::model {

/// The largest difference, as a share of the largest expected value. NaN counts as infinite.
inline double relative_error(const at::Tensor& actual, const at::Tensor& expected) {
  TORCH_CHECK(actual.sizes() == expected.sizes(), "got shape ", actual.sizes(), " instead of ", expected.sizes());
  const double difference = (actual - expected).abs().max().item<double>();
  if (std::isnan(difference)) return INFINITY;
  return difference == 0 ? 0 : difference / expected.abs().max().item<double>();
}

/// Also puts the error in the report of --gtest_output.
inline void expect_error_below(const std::string& name, double error, double limit) {
  ::testing::Test::RecordProperty(name, ::testing::PrintToString(error));
  EXPECT_LT(error, limit) << name;
}

inline void expect_same_tensors(const NamedTensors& actual, const NamedTensors& expected) {
  EXPECT_EQ(actual.size(), expected.size());
  for (const auto& [name, tensor] : expected) {
    ASSERT_TRUE(actual.contains(name)) << name;
    EXPECT_EQ(actual.at(name).scalar_type(), tensor.scalar_type()) << name;
    EXPECT_TRUE(actual.at(name).to(at::kDouble).equal(tensor.to(at::kDouble))) << name;
  }
}

}  // namespace sla2::model
