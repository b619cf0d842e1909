#pragma once

#include <cstdint>
#include <nlohmann/json.hpp>
#include <string>

// What the strict stand-in counts in each device::Span. With SLA2_STRICT_COUNTS=FOLDER, each span that ends is a line
// of JSON in FOLDER/<GPU>.jsonl.
namespace sla2::strict {

/// Adds to that figure of every open span.
void count(const std::string& figure, int64_t amount = 1);
/// A kernel, or an operation of ATen's.
void count_launch(const std::string& name);
/// The host stands still until the GPU has caught up.
void count_host_wait(const std::string& cause);

/// Of tensors on the GPU, and in page-locked memory. Negative for what is freed.
void count_memory(int64_t bytes);
void count_pinned(int64_t bytes);
/// A GPU on which this process now has a context.
void count_gpu(int index);

/// The most that has been in use since the cache was emptied.
int64_t reserved_bytes();
void empty_cache();

void begin_span(const std::string& name);
nlohmann::json end_span();

}  // namespace sla2::strict
