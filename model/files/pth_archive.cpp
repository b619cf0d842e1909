#include "model/files/pth_archive.h"

#include <fmt/core.h>
#include <zip.h>

#include <memory>

#include "model/files/limits.h"
#include "model/files/pickle.h"

namespace sla2::model {
namespace {

// A zip archive in memory whose members are not compressed, as torch.save writes it.
class Archive {
 public:
  explicit Archive(std::string_view file) : file_(file) {
    zip_source_t* const source = zip_source_function_create(serve, this, nullptr);
    if (source == nullptr) throw std::bad_alloc();
    zip_.reset(zip_open_from_source(source, ZIP_RDONLY, nullptr));
    if (!zip_) {
      zip_source_free(source);
      if (is_over_limit())
        throw FormatError(fmt::format("its list of members is larger than the limit of {} MiB", kZipDirectoryMib));
      throw FormatError("it is cut short or damaged");
    }
    // All members lie in one folder, which has the name that the file was first saved under.
    const char* const first = zip_get_name(zip_.get(), 0, ZIP_FL_ENC_RAW);
    const std::string_view name = first == nullptr ? "" : first;
    folder_ = name.substr(0, name.find('/') + 1);
  }
  Archive(const Archive&) = delete;
  Archive& operator=(const Archive&) = delete;

  bool contains(const std::string& name) const { return index_of(name) >= 0; }

  std::string_view read(const std::string& name) {
    const Extent extent = find(name);
    return file_.substr(extent.offset, extent.bytes);
  }

  // libzip does not tell where a member starts, so this has it read one byte and sees where it looked.
  Extent find(const std::string& name) {
    const zip_int64_t index = index_of(name);
    zip_stat_t status;
    if (index < 0 || zip_stat_index(zip_.get(), index, 0, &status) != 0) {
      throw FormatError(fmt::format("it lacks the member {}, so torch.save did not write it", excerpt(name)));
    }
    if (status.comp_method != ZIP_CM_STORE || status.encryption_method != ZIP_EM_NONE) {
      throw FormatError("it was compressed or encrypted after torch.save wrote it");
    }
    if (status.size == 0) return {};
    const std::unique_ptr<zip_file_t, decltype(&zip_fclose)> member(zip_fopen_index(zip_.get(), index, 0), zip_fclose);
    char byte = 0;
    if (!member || zip_fread(member.get(), &byte, 1) != 1 || status.size > file_.size() - last_read_) {
      throw FormatError("it is cut short or damaged");
    }
    return {.offset = static_cast<int64_t>(last_read_), .bytes = static_cast<int64_t>(status.size)};
  }

 private:
  // libzip holds the whole list of members, which is nearly all that it reads to open an archive.
  bool is_over_limit() const { return !zip_ && bytes_read_ > kZipDirectoryMib * kMib; }

  zip_int64_t index_of(const std::string& name) const {
    return zip_name_locate(zip_.get(), (folder_ + name).c_str(), ZIP_FL_ENC_GUESS);
  }

  static zip_int64_t serve(void* archive, void* data, zip_uint64_t length, zip_source_cmd_t command) {
    Archive& self = *static_cast<Archive*>(archive);
    switch (command) {
      case ZIP_SOURCE_SUPPORTS:
        return ZIP_SOURCE_SUPPORTS_SEEKABLE;
      case ZIP_SOURCE_STAT: {
        auto* const status = static_cast<zip_stat_t*>(data);
        status->size = self.file_.size();
        status->valid |= ZIP_STAT_SIZE;
        return sizeof(zip_stat_t);
      }
      case ZIP_SOURCE_READ: {
        self.bytes_read_ += length;
        if (self.is_over_limit()) return -1;
        const size_t count = self.file_.copy(static_cast<char*>(data), length, self.position_);
        self.last_read_ = self.position_;
        self.position_ += count;
        return static_cast<zip_int64_t>(count);
      }
      case ZIP_SOURCE_SEEK: {
        const zip_int64_t target =
            zip_source_seek_compute_offset(self.position_, self.file_.size(), data, length, &self.error_);
        if (target < 0) return -1;
        self.position_ = target;
        return 0;
      }
      case ZIP_SOURCE_TELL:
        return static_cast<zip_int64_t>(self.position_);
      case ZIP_SOURCE_ERROR:
        return zip_error_to_data(&self.error_, data, length);
      default:
        return 0;
    }
  }

  std::string_view file_;
  size_t position_ = 0;
  size_t last_read_ = 0;
  size_t bytes_read_ = 0;
  zip_error_t error_{};
  std::unique_ptr<zip_t, decltype(&zip_discard)> zip_{nullptr, zip_discard};
  std::string folder_;
};

}  // namespace

TensorIndex parse_pth(std::string_view file) {
  if (file.starts_with('\x80')) {
    throw FormatError("it is a bare pickle, as PyTorch wrote before 1.6; save it again as safetensors");
  }
  if (!file.starts_with("PK")) throw FormatError("it is not a file from torch.save");
  Archive archive(file);
  if (archive.contains("byteorder") && archive.read("byteorder") != "little") {
    throw FormatError("its numbers are not little-endian");
  }
  return {.tensors = parse_pickle(archive.read("data.pkl"),
                                  [&](const std::string& key) { return archive.find("data/" + key); })};
}

}  // namespace sla2::model
