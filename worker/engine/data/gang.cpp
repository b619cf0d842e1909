#include "worker/engine/data/gang.h"

#include <atomic>
#include <future>
#include <mutex>
#include <utility>

#include "base/activity.h"
#include "base/error.h"

namespace sla2::data {
namespace {

// One rank's tasks: of all, every size-th from its rank on.
class Share {
 public:
  Share(const Gang& gang, const SerializedWork& work, v1::Deal deal)
      : gang_(gang), work_(work), total_(deal.tasks_size()) {
    for (int i = gang.rank; i < total_; i += gang.size) tasks_.push_back(std::move(*deal.mutable_tasks(i)));
  }

  int64_t total() const { return total_; }

  // `done` is the whole gang's count so far.
  v1::RoundReport work_a_round(int64_t done) {
    report_.Clear();
    deadline_ = std::chrono::steady_clock::now() + gang_.round;
    std::vector<std::future<void>> helpers;
    for (int i = 1; i < work_.threads; ++i) helpers.push_back(std::async(std::launch::async, [&] { work([] {}); }));
    work([&] {
      if (gang_.rank == 0) gang_.progress(work_.unit, done + report_.results_size(), total_);
    });
    for (std::future<void>& helper : helpers) helper.get();
    report_.set_wants_stop(gang_.wants_stop() || is_abandoned_);
    return std::move(report_);
  }

 private:
  void work(const std::function<void()>& after_task) {
    try {
      do {
        const size_t own = next_++;
        if (own >= tasks_.size()) return;
        if (is_abandoned_ || gang_.wants_stop()) throw Interrupted();
        const std::string result = work_.work(tasks_[own]);
        note_work();
        const std::scoped_lock lock(mutex_);
        (*report_.mutable_results())[own * gang_.size + gang_.rank] = result;
        after_task();
      } while (std::chrono::steady_clock::now() < deadline_);
    } catch (const Interrupted&) {
      is_abandoned_ = true;
    } catch (const InputError& error) {
      is_abandoned_ = true;
      const std::scoped_lock lock(mutex_);
      report_.set_failure(error.what());
    } catch (...) {
      is_abandoned_ = true;
      throw;
    }
  }

  const Gang& gang_;
  const SerializedWork& work_;
  int64_t total_;
  std::vector<std::string> tasks_;
  std::atomic<size_t> next_ = 0;
  std::atomic<bool> is_abandoned_ = false;
  std::chrono::steady_clock::time_point deadline_;
  std::mutex mutex_;
  v1::RoundReport report_;
};

}  // namespace

void lead(const Gang& gang, const std::function<void()>& work) {
  std::string failure;
  try {
    if (gang.rank == 0) work();
  } catch (const InputError& error) {
    failure = error.what();
  }
  failure = gang.exchange(failure).at(0);
  if (!failure.empty()) throw ErrorOnAllRanks<InputError>(failure);
}

void share_serialized(const Gang& gang, v1::Deal deal, const SerializedWork& work) {
  Share own(gang, work, parsed<v1::Deal>(gang.exchange(std::exchange(deal, {}).SerializeAsString()).at(0)));
  for (int64_t done = 0; done < own.total();) {
    if (gang.rank == 0) gang.progress(work.unit, done, own.total());
    std::vector<v1::RoundReport> reports;
    std::string failure;
    bool stops = false;
    for (const std::string& bytes : gang.exchange(own.work_a_round(done).SerializeAsString())) {
      const v1::RoundReport& report = reports.emplace_back(parsed<v1::RoundReport>(bytes));
      done += report.results_size();
      if (failure.empty()) failure = report.failure();
      stops = stops || report.wants_stop();
    }
    stops = stops && done < own.total();
    lead(gang, [&] {
      for (const v1::RoundReport& report : reports) {
        for (const auto& [index, result] : report.results()) work.take(index, result);
      }
      work.after_round(stops);
      if (!failure.empty()) throw InputError(failure);
      if (done == own.total()) gang.progress(work.unit, done, done);
    });
    if (stops) throw Interrupted();
  }
}

}  // namespace sla2::data
