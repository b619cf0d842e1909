#include "cli/upload.h"

#include <fcntl.h>
#include <fmt/core.h>

#include <algorithm>
#include <list>
#include <map>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/paths.h"
#include "base/text.h"
#include "base/wording.h"
#include "cli/transfer_meter.h"
#include "job/preflight/files_of_input.h"
#include "rpc/transfer.h"

namespace sla2::cli {
namespace {

namespace fs = std::filesystem;

/// An input's files keep their whole paths, below the folder that the cluster makes for them.
fs::path local_path(const v1::PlaceFilesRequest::File& file) { return "/" + file.path(); }

Descriptor open_input(const fs::path& path) {
  Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (file.is_open()) return file;
  throw InputError(printable("cannot read " + path.string() + ": " + std::generic_category().message(errno)));
}

class Uploader {
 public:
  explicit Uploader(Client& client) : client_(client) {}

  /// Where the input lies on the cluster.
  fs::path place(const PathKey& input) {
    const std::set<fs::path> files = files_of_input(input);
    if (files.empty()) throw InputError(printable(input.value) + " holds no files");
    if (std::ssize(files) > kMostPlacedFiles) {
      throw InputError(fmt::format("{} has {} files, and an upload may have {}", printable(input.value), files.size(),
                                   kMostPlacedFiles));
    }
    // Most variants have the job's inputs.
    auto& folder = folders_[files];
    if (folder.empty()) folder = place(input.key, describe(input.key, files));
    return folder / fs::path(input.value).relative_path();
  }

 private:
  /// A file that the cluster has yet to verify.
  struct Unsent {
    const v1::PlaceFilesRequest::File* file;
    int64_t stored;
  };

  v1::PlaceFilesRequest describe(const std::string& key, const std::set<fs::path>& files) {
    int64_t bytes = 0;
    for (const fs::path& path : files) bytes += static_cast<int64_t>(fs::file_size(path));
    TransferMeter meter(key + ": reading", bytes);
    v1::PlaceFilesRequest request;
    for (const fs::path& path : files) {
      v1::Contents& contents = contents_[path];
      if (contents.sha256().empty()) contents = contents_of(path, meter);
      v1::PlaceFilesRequest::File& file = *request.add_files();
      file.set_path(path.relative_path());
      *file.mutable_contents() = contents;
    }
    return request;
  }

  static v1::Contents contents_of(const fs::path& path, TransferMeter& meter) {
    const Descriptor file = open_input(path);
    const auto size = static_cast<int64_t>(fs::file_size(path));
    Sha256 digest;
    while (digest.bytes() < size) {
      const std::string bytes =
          read_piece(file, path, digest.bytes(), std::min(size - digest.bytes(), kMostUploadBytes));
      digest.add(bytes);
      meter.add(std::ssize(bytes));
    }
    v1::Contents contents;
    contents.set_sha256(digest.text());
    contents.set_size(size);
    return contents;
  }

  static std::string read_piece(const Descriptor& file, const fs::path& path, int64_t offset, int64_t count) {
    std::string bytes = read_at(file.get(), offset, count, path);
    if (std::ssize(bytes) < count)
      throw InputError(printable(path.string()) + " changed while it was read; submit again");
    return bytes;
  }

  fs::path place(const std::string& key, const v1::PlaceFilesRequest& request) {
    int64_t bytes = 0;
    for (const v1::PlaceFilesRequest::File& file : request.files()) bytes += file.contents().size();
    const std::string all = fmt::format("{}: {}, {}", key, counted(request.files_size(), "file"), bytes_text(bytes));
    v1::PlaceFilesResponse placed = client_.place_files(request);
    if (placed.missing().empty()) tell(all + "; nothing to send");
    while (!placed.missing().empty()) {
      std::list<Unsent> unsent;
      int64_t to_send = 0;
      for (const v1::PlaceFilesResponse::Missing& missing : placed.missing()) {
        unsent.push_back({&request.files().at(missing.index()), missing.stored()});
        to_send += unsent.back().file->contents().size() - missing.stored();
      }
      tell(fmt::format("{}; sending {}", all, bytes_text(to_send)));
      TransferMeter meter(key + ": sending", to_send);
      while (!unsent.empty()) meter.add(send_some(unsent));
      placed = client_.place_files(request);
    }
    return placed.folder();
  }

  /// One call, with the next pieces of the first files. Gives their bytes.
  int64_t send_some(std::list<Unsent>& unsent) {
    v1::UploadRequest request;
    int64_t bytes = 0;
    for (const auto& [file, stored] : unsent) {
      if (bytes == call_bytes_ || request.pieces_size() == kMostUploadPieces) break;
      const fs::path path = local_path(*file);
      const int64_t count = std::min(file->contents().size() - stored, call_bytes_ - bytes);
      v1::UploadRequest::Piece& piece = *request.add_pieces();
      *piece.mutable_contents() = file->contents();
      piece.set_offset(stored);
      piece.set_data(read_piece(open_input(path), path, stored, count));
      bytes += count;
    }
    const auto start = std::chrono::steady_clock::now();
    const v1::UploadResponse response = client_.upload(request);
    // On a slow line a large call would hold up the pings that keep the connection, and never end.
    const bool was_quick = std::chrono::steady_clock::now() - start < std::chrono::seconds(2);
    call_bytes_ = std::clamp(was_quick ? call_bytes_ * 2 : call_bytes_ / 2, kLeastCallBytes, kMostUploadBytes);

    auto next = unsent.begin();
    for (const v1::UploadResponse::Progress& progress : response.files()) {
      next->stored = progress.stored();
      next = progress.is_verified() ? unsent.erase(next) : std::next(next);
    }
    return bytes;
  }

  static constexpr int64_t kLeastCallBytes = int64_t{128} << 10U;

  Client& client_;
  int64_t call_bytes_ = kLeastCallBytes;
  std::map<fs::path, v1::Contents> contents_;
  std::map<std::set<fs::path>, fs::path> folders_;
};

}  // namespace

v1::Job upload_inputs(Client& client, const v1::Job& draft) {
  const v1::GetHomeResponse cluster = client.home();
  client.be_patient(tell);
  Uploader uploader(client);
  return with_paths(draft, [&](const PathKey& one) -> std::string {
    if (!one.is_path()) return one.value;
    try {
      if (std::error_code unseen; !one.rule.written() && fs::exists(one.value, unseen)) return uploader.place(one);
    } catch (const InputError& error) {
      throw InputError(one.key + ": " + error.what());
    }
    const auto holds_it = [&](const std::string& root) { return lies_in(one.value, root); };
    if (std::ranges::any_of(cluster.storage(), holds_it)) return one.value;
    // So an output lands in one place each time, and a later job finds it there by the same path.
    const fs::path place = workplace(cluster.home(), one.value);
    if (!one.rule.written())
      tell(printable(fmt::format("{}: {} is not here, so it is looked for at {}", one.key, one.value, place.string())));
    return place;
  });
}

}  // namespace sla2::cli
