#pragma once

#include <chrono>
#include <cstdint>
#include <exception>
#include <functional>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "sla2/v1/ranks.pb.h"

namespace sla2::data {

/// The ranks that share the work, of which rank 0 leads. As it stands, it is a gang of one that nobody watches.
struct Gang {
  int rank = 0;
  int size = 1;
  /// Called by all ranks together. Gives each of them every rank's bytes, in order.
  std::function<std::vector<std::string>(const std::string&)> exchange = [](const std::string& own) {
    return std::vector{own};
  };
  /// May be called from any thread, and may turn true at different times on different ranks.
  std::function<bool()> wants_stop = [] { return false; };
  /// Called on the leader.
  std::function<void(const std::string& unit, int64_t done, int64_t total)> progress = [](auto&&...) {};
  /// How long ranks work between meetings. Each meeting waits for the slowest rank's last task.
  std::chrono::milliseconds round{10'000};
};

/// Thrown on all ranks together when any of them wants to stop.
class Interrupted : public std::exception {
 public:
  const char* what() const noexcept override { return "stopped on request"; }
};

/// Runs `work` on the leader while the others wait. An InputError from it is thrown on all ranks.
void lead(const Gang& gang, const std::function<void()>& work);

/// Tasks and their results are protobuf messages, since they travel between ranks.
template <class Task, class Result>
struct SharedWork {
  /// What progress is counted in.
  std::string unit;
  /// The tasks that each rank works on at a time.
  int threads = 1;
  /// Does a task, on some rank. An InputError from it is thrown on all ranks. It may give up by throwing Interrupted.
  std::function<Result(const Task& task)> work;
  /// Gives the leader the result of the task with that index.
  std::function<void(size_t index, const Result& result)> take;
  /// Called on the leader after it has taken a round's results, with whether the gang is about to give up.
  std::function<void(bool is_leaving)> after_round = [](bool) {};
};

using SerializedWork = SharedWork<std::string, std::string>;
void share_serialized(const Gang& gang, v1::Deal deal, const SerializedWork& work);

template <class Message>
Message parsed(const std::string& bytes) {
  Message message;
  if (!message.ParseFromString(bytes)) throw std::runtime_error("another rank sent a damaged " + message.GetTypeName());
  return message;
}

/// Deals the leader's tasks out to the ranks, and returns when all are done. All ranks call it together.
template <class Task, class Result>
void share(const Gang& gang, std::vector<Task> tasks, const SharedWork<Task, Result>& work) {
  v1::Deal deal;
  for (const Task& task : std::exchange(tasks, {})) deal.add_tasks(task.SerializeAsString());
  share_serialized(
      gang, std::move(deal),
      {work.unit, work.threads,
       [&](const std::string& task) { return work.work(parsed<Task>(task)).SerializeAsString(); },
       [&](size_t index, const std::string& result) { work.take(index, parsed<Result>(result)); }, work.after_round});
}

}  // namespace sla2::data
