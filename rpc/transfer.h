#pragma once

#include <openssl/types.h>

#include <cstdint>
#include <filesystem>
#include <memory>
#include <string>
#include <string_view>

// What both ends of files.proto agree on.
namespace sla2 {

/// Of one UploadRequest.
inline constexpr int64_t kMostUploadBytes = int64_t{4} << 20U;
inline constexpr int kMostUploadPieces = 256;
/// Of one PlaceFilesRequest.
inline constexpr int kMostPlacedFiles = 200'000;

/// Throws InputError unless the text is a path that stays below any folder that it is joined to.
std::filesystem::path path_below(const std::string& text);

/// What stands in a user's home for a whole path on their own machine. It keeps every name, since a job that found
/// another project's output would take that training for its own.
inline std::filesystem::path workplace(const std::filesystem::path& home, const std::filesystem::path& path) {
  return home / "jobs" / path.lexically_normal().relative_path();
}

/// "512 bytes", "3.5 MiB".
std::string bytes_text(int64_t bytes);

/// Unlike those of base/digest.h, nobody can make two files share this digest.
class Sha256 {
 public:
  Sha256();

  void add(std::string_view bytes);
  /// Of the bytes so far, as 64 hexadecimal digits.
  std::string text() const;
  int64_t bytes() const { return bytes_; }

 private:
  std::unique_ptr<EVP_MD_CTX, void (*)(EVP_MD_CTX*)> state_;
  int64_t bytes_ = 0;
};

/// Up to `count` bytes; fewer only at the end of the file. Throws std::system_error, which names the file as `name`.
std::string read_at(int descriptor, int64_t offset, int64_t count, const std::string& name);
void write_at(int descriptor, int64_t offset, std::string_view bytes, const std::string& name);

}  // namespace sla2
