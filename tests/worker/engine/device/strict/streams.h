#pragma once

#include <c10/core/Stream.h>

#include <map>
#include <optional>
#include <string>

// The stand-in does all work at once. What a GPU would leave unordered, it finds by vector clocks.
namespace sla2::strict {

/// SLA2_STRICT_GPUS, or 8.
int gpu_count();
c10::Device current_gpu();
c10::Stream current_stream(c10::Device gpu);
c10::Stream new_stream(c10::Device gpu);

/// For each stream, how much of its work is known to come before.
using Clock = std::map<c10::StreamId, int64_t>;

Clock clock_of(c10::Stream stream);
void wait_for(c10::Stream stream, const Clock& clock);
/// The host waits for the stream. After SIGUSR2, that takes forever.
void synchronize(c10::Stream stream, const std::string& cause);

/// The uses of one block of memory.
class Uses {
 public:
  /// LibTorch hands out a block as soon as the stream that it belongs to has been given its last use.
  explicit Uses(c10::Stream owner);

  /// Throws unless all uses that conflict with this one come before it.
  void add(c10::Stream stream, bool writes, const std::string& operation);
  /// What its owner has not waited for, if anything.
  std::optional<std::string> unfinished() const;

 private:
  struct Use {
    int64_t time;
    std::string operation;
  };

  c10::Stream owner_;
  std::map<c10::StreamId, Use> writes_;
  std::map<c10::StreamId, Use> all_;
};

}  // namespace sla2::strict
