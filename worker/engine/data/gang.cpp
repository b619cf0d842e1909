#include "worker/engine/data/gang.h"

#include <atomic>
#include <charconv>
#include <future>
#include <mutex>
#include <string_view>
#include <utility>

#include "base/activity.h"
#include "base/error.h"

namespace sla2::data {
namespace {

// Each field follows its length and a colon.
void append(std::string& bytes, std::string_view field) {
  bytes.append(std::to_string(field.size())).append(":").append(field);
}

std::string pack(const Fields& fields) {
  std::string bytes;
  for (const std::string& field : fields) append(bytes, field);
  return bytes;
}

Fields unpack(std::string_view bytes) {
  Fields fields;
  while (!bytes.empty()) {
    size_t length = 0;
    const char* colon = std::from_chars(bytes.data(), bytes.data() + bytes.size(), length).ptr;
    bytes = bytes.substr(colon + 1 - bytes.data());
    fields.emplace_back(bytes.substr(0, length));
    bytes.remove_prefix(fields.back().size());
  }
  return fields;
}

// What one rank tells the others after a round.
struct Report {
  std::string failure;
  bool wants_stop = false;
  // Each done task's index, and then its packed result.
  Fields results;

  std::string to_bytes() const { return pack({failure, wants_stop ? "stop" : "", pack(results)}); }

  static Report from_bytes(std::string_view bytes) {
    const Fields fields = unpack(bytes);
    return {fields.at(0), !fields.at(1).empty(), unpack(fields.at(2))};
  }
};

// One rank's tasks: of all, every size-th from its rank on.
class Share {
 public:
  Share(const Gang& gang, const SharedWork& work, Fields all) : gang_(gang), work_(work), total_(std::ssize(all)) {
    for (size_t i = gang.rank; i < all.size(); i += gang.size) tasks_.push_back(std::move(all[i]));
  }

  int64_t total() const { return total_; }

  // `done` is the whole gang's count so far.
  Report work_a_round(int64_t done) {
    report_ = {};
    deadline_ = std::chrono::steady_clock::now() + gang_.round;
    std::vector<std::future<void>> helpers;
    for (int i = 1; i < work_.threads; ++i) helpers.push_back(std::async(std::launch::async, [&] { work([] {}); }));
    work([&] {
      if (gang_.rank == 0) gang_.progress(work_.unit, done + std::ssize(report_.results) / 2, total_);
    });
    for (std::future<void>& helper : helpers) helper.get();
    report_.wants_stop = gang_.wants_stop() || is_abandoned_;
    return std::move(report_);
  }

 private:
  void work(const std::function<void()>& after_task) {
    try {
      do {
        const size_t own = next_++;
        if (own >= tasks_.size()) return;
        if (is_abandoned_ || gang_.wants_stop()) throw Interrupted();
        const Fields result = work_.work(unpack(tasks_[own]));
        note_work();
        const std::scoped_lock lock(mutex_);
        report_.results.push_back(std::to_string(own * gang_.size + gang_.rank));
        report_.results.push_back(pack(result));
        after_task();
      } while (std::chrono::steady_clock::now() < deadline_);
    } catch (const Interrupted&) {
      is_abandoned_ = true;
    } catch (const InputError& error) {
      is_abandoned_ = true;
      const std::scoped_lock lock(mutex_);
      report_.failure = error.what();
    } catch (...) {
      is_abandoned_ = true;
      throw;
    }
  }

  const Gang& gang_;
  const SharedWork& work_;
  int64_t total_;
  Fields tasks_;
  std::atomic<size_t> next_ = 0;
  std::atomic<bool> is_abandoned_ = false;
  std::chrono::steady_clock::time_point deadline_;
  std::mutex mutex_;
  Report report_;
};

Fields deal(const Gang& gang, std::vector<Fields> tasks) {
  std::string bytes;
  for (Fields& task : tasks) append(bytes, pack(std::exchange(task, {})));
  return unpack(gang.exchange(bytes).at(0));
}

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

void share(const Gang& gang, std::vector<Fields> tasks, const SharedWork& work) {
  Share own(gang, work, deal(gang, std::move(tasks)));
  for (int64_t done = 0; done < own.total();) {
    if (gang.rank == 0) gang.progress(work.unit, done, own.total());
    std::vector<Report> reports;
    std::string failure;
    bool stops = false;
    for (const std::string& bytes : gang.exchange(own.work_a_round(done).to_bytes())) {
      const Report& report = reports.emplace_back(Report::from_bytes(bytes));
      done += std::ssize(report.results) / 2;
      if (failure.empty()) failure = report.failure;
      stops = stops || report.wants_stop;
    }
    stops = stops && done < own.total();
    lead(gang, [&] {
      for (const Report& report : reports) {
        for (size_t i = 0; i < report.results.size(); i += 2) {
          work.take(std::stoull(report.results[i]), unpack(report.results[i + 1]));
        }
      }
      work.after_round(stops);
      if (!failure.empty()) throw InputError(failure);
      if (done == own.total()) gang.progress(work.unit, done, done);
    });
    if (stops) throw Interrupted();
  }
}

}  // namespace sla2::data
