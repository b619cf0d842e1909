#pragma once

#include <memory>
#include <string_view>

#include "kernels/backend.h"
#include "kernels/cpu/team.h"

namespace sla2::kernels::cpu {

/// A back end for heads of 64 and 128 on the processor, made of `kernels`.
std::unique_ptr<Backend> make_backend(std::string_view name, const Kernels& kernels);

/// Of float32, bfloat16 or float16.
Element element_of(at::ScalarType type);

/// The threads that ATen would use here.
Team all_threads(const Kernels& kernels);

}  // namespace sla2::kernels::cpu
