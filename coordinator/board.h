#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <utility>
#include <vector>

#include "coordinator/archive.h"
#include "coordinator/scheduler.h"
#include "sla2/v1/status.pb.h"

namespace sla2::coordinator {

/// Values that never change, under keys whose values are replaced. Its lock is held only to copy pointers.
template <typename Key, typename Value>
class Shelf {
 public:
  using Item = std::shared_ptr<const Value>;

  void put(const Key& key, Value value) {
    Item item = std::make_shared<const Value>(std::move(value));
    const std::scoped_lock lock(mutex_);
    items_[key].swap(item);
  }

  void erase(const Key& key) {
    const std::scoped_lock lock(mutex_);
    items_.erase(key);
  }

  /// Null if there is none.
  Item find(const Key& key) const {
    const std::scoped_lock lock(mutex_);
    const auto found = items_.find(key);
    return found == items_.end() ? nullptr : found->second;
  }

  /// By key.
  std::vector<Item> all() const {
    std::vector<Item> items;
    const std::scoped_lock lock(mutex_);
    items.reserve(items_.size());
    for (const auto& [key, item] : items_) items.push_back(item);
    return items;
  }

 private:
  mutable std::mutex mutex_;
  std::map<Key, Item> items_;
};

/// What readers see of the live state. The coordinator posts a change once it is stored, and progress at each tick.
struct Board {
  struct Job {
    int64_t sequence = 0;
    v1::JobStatus status;
  };

  struct Worker {
    v1::Worker offer;
    Time heard_at;
  };

  struct WaitingTask {
    /// Its job's standing, and its index.
    std::pair<Standing, int> place;
    Snapshot::Task wish;
    Wait wait;
  };

  /// Those that have not ended, by id.
  Shelf<std::string, Job> jobs;
  /// What the latest scheduling pass left waiting for each kind of slot, by place.
  Shelf<v1::Device, std::vector<WaitingTask>> queues;
  /// Both by name.
  Shelf<std::string, Worker> workers;
  Shelf<std::string, v1::WorkerRecord> records;
  /// By name, and those that were not removed by their token's hash.
  Shelf<std::string, StoredUser> users;
  Shelf<std::string, v1::User> holders;
};

}  // namespace sla2::coordinator
