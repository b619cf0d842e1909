#pragma once

#include <ATen/core/Tensor.h>

#include <string>

// The stand-in's memory is the host's, under addresses that no processor can follow.
namespace sla2::strict {

/// Makes the host's memory a block of the GPU's.
c10::DataPtr adopt(c10::DataPtr host, size_t bytes, c10::Device gpu);
c10::Storage adopt(const c10::Storage& host, c10::Device gpu);

/// The same memory, for the processor's kernels. It owns nothing.
c10::Storage on_host(const c10::Storage& gpu);
/// A tensor like `like`, in that storage and on its device.
at::Tensor laid_in(const c10::Storage& storage, const at::Tensor& like);
inline at::Tensor on_host(const at::Tensor& gpu) { return laid_in(on_host(gpu.storage()), gpu); }

/// Throws if the tensor's memory has been given up, or if another stream may still be using it.
void note_use(const at::Tensor& tensor, c10::Stream stream, bool writes, const std::string& operation);
/// A word of a kernel's arguments, with any address of the GPU's turned into the host's.
uint64_t for_emulator(uint64_t word, const std::string& kernel);

bool is_pinned(const void* address);
c10::Allocator& pinned_allocator();

}  // namespace sla2::strict
