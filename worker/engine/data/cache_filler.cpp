#include "worker/engine/data/cache_filler.h"

#include "base/digest.h"

namespace sla2::data {

std::string CacheFiller::whole_entry_key(const std::string& key) const {
  return key + " " + stamp_of(cache_.path_of(key));
}

v1::EncodingReceipt CacheFiller::receipt(int made, const std::vector<std::string>& keys) const {
  v1::EncodingReceipt receipt;
  receipt.set_encoded(made);
  for (const std::string& key : keys) receipt.add_whole_entries(whole_entry_key(key));
  return receipt;
}

int64_t CacheFiller::encode_captions(const ClipList& list, const std::string& source, const std::string& identity,
                                     c10::Device device) {
  std::vector<v1::CaptionEncoding> tasks;
  const auto add = [&](const std::string& caption, const std::string& clip) {
    const std::string key = caption_key(identity, caption);
    if (!claim(key)) return;
    v1::CaptionEncoding& task = tasks.emplace_back();
    task.set_caption(caption);
    task.set_key(key);
    task.set_clip(clip);
  };
  if (index_) add("", "");
  for (const ListedClip& clip : list.clips) {
    if (!clip.fault.empty()) continue;
    for (const std::string& caption : clip.captions) add(caption, clip.name);
  }
  CaptionEncoder encoder(source, device, cache_);
  return fill(std::move(tasks), "captions", 1, [&](const v1::CaptionEncoding& task) {
    return receipt(encoder.encode(task.caption(), task.key(), task.clip()) ? 1 : 0, {task.key()});
  });
}

int64_t CacheFiller::encode_clips(std::vector<v1::ClipEncoding> tasks, const std::string& unit, ClipEncoder encoder) {
  const auto stop_if_asked = [&] {
    if (gang_.wants_stop()) throw Interrupted();
  };
  // While a GPU encodes one clip, the processor decodes the next.
  return fill(std::move(tasks), unit, encoder.device().is_cpu() ? 1 : 2, [&](const v1::ClipEncoding& task) {
    const std::vector<std::string> keys(task.keys().begin(), task.keys().end());
    return receipt(encoder.encode(task.file(), from_message(task.finding()), keys, stop_if_asked), keys);
  });
}

}  // namespace sla2::data
