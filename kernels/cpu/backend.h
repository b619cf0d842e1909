#pragma once

#include <memory>
#include <string_view>

#include "kernels/backend.h"
#include "kernels/cpu/steps.h"

namespace sla2::kernels::cpu {

/// A back end for heads of 64 and 128 on the processor, made of `kernels`.
std::unique_ptr<Backend> make_backend(std::string_view name, const Kernels& kernels);

}  // namespace sla2::kernels::cpu
