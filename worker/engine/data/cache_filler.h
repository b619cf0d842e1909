#pragma once

#include <c10/core/Device.h>

#include <optional>
#include <set>
#include <string>
#include <vector>

#include "job/clips/clip_list.h"
#include "worker/engine/data/cache.h"
#include "worker/engine/data/cache_index.h"
#include "worker/engine/data/encoder.h"
#include "worker/engine/data/gang.h"

namespace sla2::data {

/// Has a gang make the entries that a cache lacks, wherever they come from. All ranks go through the same calls. The
/// leader alone has the index and the tasks, and the others just take their share of those.
class CacheFiller {
 public:
  CacheFiller(const Gang& gang, const std::filesystem::path& folder) : gang_(gang), folder_(folder), cache_(folder) {}

  const Cache& cache() const { return cache_; }

  /// On the leader. `subject` is what the entries have in common.
  void open_index(const std::string& subject) { index_.emplace(folder_, subject); }
  /// Null on the other ranks.
  CacheIndex* index() { return index_ ? &*index_ : nullptr; }

  /// Whether some rank has to look at the entry. Copies of a clip or a caption share one.
  bool claim(const std::string& key) { return claimed_.insert(key).second && !index_->find(whole_entry_key(key)); }

  /// A task's answer, once these entries are whole. It had to make so many of them.
  v1::EncodingReceipt receipt(int made, const std::vector<std::string>& keys) const;

  /// Returns the number of entries that had to be made.
  template <class Task, class Work>
  int64_t fill(std::vector<Task> tasks, const std::string& unit, int threads, const Work& work) {
    claimed_.clear();
    int64_t made = 0;
    const auto take = [&](size_t /*index*/, const v1::EncodingReceipt& receipt) {
      made += receipt.encoded();
      for (const std::string& seen : receipt.whole_entries()) index_->put(seen, "");
    };
    const auto after_round = [&](bool is_leaving) { is_leaving ? index_->save() : index_->save_if_due(); };
    share<Task, v1::EncodingReceipt>(gang_, std::move(tasks), {unit, threads, work, take, after_round});
    return made;
  }

  /// fill() for the usable clips' captions and the empty one. `identity` is that of the text encoder.
  int64_t encode_captions(const ClipList& list, const std::string& source, const std::string& identity,
                          c10::Device device);
  /// fill() for clips, or for pictures.
  int64_t encode_clips(std::vector<v1::ClipEncoding> tasks, const std::string& unit, ClipEncoder encoder);

 private:
  /// Under this the index records that an entry, as it is now, has been seen whole.
  std::string whole_entry_key(const std::string& key) const;

  const Gang& gang_;
  std::filesystem::path folder_;
  Cache cache_;
  std::optional<CacheIndex> index_;
  std::set<std::string> claimed_;
};

}  // namespace sla2::data
