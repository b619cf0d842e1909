#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace sla2::coordinator {

/// A few threads, and a line of calls that wait for one of them.
class Lane {
 public:
  Lane(int threads, size_t most_waiting);

  /// False if the line is full. The call must not throw.
  [[nodiscard]] bool add(std::function<void()> call);

 private:
  void serve(const std::stop_token& stop);

  const size_t most_waiting_;
  std::mutex mutex_;
  std::condition_variable_any added_;
  std::deque<std::function<void()>> waiting_;
  std::vector<std::jthread> threads_;
};

}  // namespace sla2::coordinator
