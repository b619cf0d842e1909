#include "worker/engine/data/footage.h"

#include <fmt/core.h>

#include <algorithm>
#include <vector>

#include "base/error.h"
#include "base/text.h"
#include "job/clips/frame_folder.h"
#include "worker/engine/data/avif_file.h"
#include "worker/engine/data/unusable.h"
#include "worker/engine/data/video_file.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;

std::unique_ptr<Footage> open_file(const fs::path& path) {
  if (auto avif = open_if_rich_avif(path)) return avif;
  return std::make_unique<VideoFile>(path);
}

class FrameFolder final : public Footage {
 public:
  FrameFolder(const fs::path& folder, AVRational tick) : tick_(tick) {
    try {
      files_ = frames_in(folder);
    } catch (const InputError& error) {
      throw Unusable(std::string("it ") + error.what());
    }
  }

  Frame next() override {
    if (next_ == measure()) return nullptr;
    const fs::path& file = files_[next_];
    try {
      Frame frame = open_file(file)->next();
      if (!frame) throw Unusable("it cannot be decoded");
      frame->pts = next_++;
      return frame;
    } catch (const Unusable& reason) {
      throw Unusable(fmt::format("of its frame {}, {}", printable(file.filename().string()), reason.what()));
    }
  }

  bool seek(int64_t pts) override {
    next_ = std::clamp<int64_t>(pts, 0, measure() - 1);
    return true;
  }

  int64_t end_pts() const override { return next_; }
  int64_t measure() const override { return std::ssize(files_); }
  AVRational time_base() const override { return tick_; }
  double frame_interval() const override { return av_q2d(tick_); }

 private:
  AVRational tick_;
  std::vector<fs::path> files_;
  int64_t next_ = 0;
};

}  // namespace

std::unique_ptr<Footage> open_footage(const fs::path& path, AVRational tick) {
  std::error_code absent;
  if (fs::is_directory(path, absent)) return std::make_unique<FrameFolder>(path, tick);
  return open_file(path);
}

}  // namespace sla2::data
