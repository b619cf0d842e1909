#include "tests/worker/engine/device/strict/counts.h"

#include <filesystem>
#include <fstream>
#include <map>
#include <mutex>
#include <set>
#include <vector>

namespace sla2::strict {
namespace {

using Figures = std::map<std::string, int64_t>;

struct Span {
  std::string name;
  Figures figures;
  Figures launches;
  Figures host_waits;
};

struct Counts {
  std::mutex mutex;
  std::vector<Span> spans;
  std::set<int> gpus;
  int64_t bytes = 0;
  int64_t reserved = 0;
  int64_t pinned = 0;

  void raise(const char* figure, int64_t value) {
    for (Span& span : spans) span.figures[figure] = std::max(span.figures[figure], value);
  }
};

// Tensors in static storage are freed after any destructor of this library.
Counts& counts = *new Counts;

}  // namespace

void count(const std::string& figure, int64_t amount) {
  const std::scoped_lock lock(counts.mutex);
  for (Span& span : counts.spans) span.figures[figure] += amount;
}

void count_launch(const std::string& name) {
  count("launches");
  const std::scoped_lock lock(counts.mutex);
  for (Span& span : counts.spans) ++span.launches[name];
}

void count_host_wait(const std::string& cause) {
  count("host_waits");
  const std::scoped_lock lock(counts.mutex);
  for (Span& span : counts.spans) ++span.host_waits[cause];
}

void count_memory(int64_t bytes) {
  const std::scoped_lock lock(counts.mutex);
  counts.raise("peak_bytes", counts.bytes += bytes);
  counts.reserved = std::max(counts.reserved, counts.bytes);
}

void count_pinned(int64_t bytes) {
  const std::scoped_lock lock(counts.mutex);
  counts.raise("peak_pinned_bytes", counts.pinned += bytes);
}

void count_gpu(int index) {
  const std::scoped_lock lock(counts.mutex);
  counts.gpus.insert(index);
}

int64_t reserved_bytes() {
  const std::scoped_lock lock(counts.mutex);
  return counts.reserved;
}

void empty_cache() {
  const std::scoped_lock lock(counts.mutex);
  counts.reserved = counts.bytes;
}

void begin_span(const std::string& name) {
  const std::scoped_lock lock(counts.mutex);
  Figures figures{
      {"peak_bytes", counts.bytes}, {"peak_pinned_bytes", counts.pinned}, {"reserved_at_start", counts.reserved}};
  for (const char* figure :
       {"launches", "host_waits", "bytes_to_gpu", "bytes_to_host", "bytes_within_machine", "bytes_between_machines"}) {
    figures[figure] = 0;
  }
  counts.spans.push_back({counts.spans.empty() ? name : counts.spans.back().name + " " + name, figures});
}

nlohmann::json end_span() {
  const std::scoped_lock lock(counts.mutex);
  const Span span = std::move(counts.spans.back());
  counts.spans.pop_back();
  nlohmann::json line = span.figures;
  line["span"] = span.name;
  line["gpus"] = counts.gpus;
  line["launches_by_name"] = span.launches;
  line["host_waits_by_cause"] = span.host_waits;
  if (const char* folder = std::getenv("SLA2_STRICT_COUNTS"); folder != nullptr && !counts.gpus.empty()) {
    const std::string file = std::to_string(*counts.gpus.rbegin()) + ".jsonl";
    std::ofstream(std::filesystem::path(folder) / file, std::ios::app) << line << '\n';
  }
  return line;
}

}  // namespace sla2::strict
