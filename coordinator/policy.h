#pragma once

#include <string>
#include <vector>

#include "base/clock.h"

namespace sla2::coordinator {

struct RetryPolicy {
  /// Attempts that may follow a failure, counted since the task's last new checkpoint.
  int retries = 3;
  /// The pause before the first of them. It grows eightfold each time, up to `longest_backoff`.
  Duration backoff = std::chrono::seconds(1);
  Duration longest_backoff = std::chrono::minutes(1);
};

struct Policy {
  /// A worker that is not heard for this long is given up, and its ranks with it.
  Duration lease = std::chrono::seconds(20);
  RetryPolicy retry;
  /// The least time for which a whole gang must stand still to count as hung.
  Duration stall = std::chrono::minutes(1);
  /// A worker on which this many attempts fail, with no progress between them, is set aside for a time.
  int worker_failures = 3;
  Duration set_aside = std::chrono::minutes(10);
  /// Jobs that have not ended.
  int most_jobs = 20'000;
  /// Of one job.
  int most_tasks = 256;
  /// The folders to which jobs are confined, as absolute paths. With none, they may go anywhere.
  std::vector<std::string> storage;
  /// Of all the files of one input.
  int64_t most_upload_bytes = int64_t{256} << 30U;
  /// Of one file.
  int64_t most_fetch_bytes = int64_t{256} << 30U;
};

}  // namespace sla2::coordinator
