#include "base/digest.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <xxhash.h>

#include <cerrno>
#include <chrono>
#include <fstream>
#include <memory>
#include <system_error>

#include "base/activity.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
using State = std::unique_ptr<XXH3_state_t, decltype(&XXH3_freeState)>;

std::string hexadecimal(const XXH128_hash_t& hash) { return fmt::format("{:016x}{:016x}", hash.high64, hash.low64); }

State read_through(const fs::path& path, decltype(&XXH3_64bits_reset) reset, decltype(&XXH3_64bits_update) update) {
  State state(XXH3_createState(), XXH3_freeState);
  reset(state.get());
  std::string buffer(size_t{1} << 18U, '\0');
  std::ifstream file(path, std::ios::binary);
  while (file.read(buffer.data(), std::ssize(buffer)).gcount() > 0) {
    update(state.get(), buffer.data(), file.gcount());
    note_work();
  }
  if (!file.eof()) throw std::system_error(errno, std::generic_category(), "cannot read " + path.string());
  return state;
}

}  // namespace

std::string digest(std::string_view bytes) { return hexadecimal(XXH3_128bits(bytes.data(), bytes.size())); }

std::string digest_file(const fs::path& path) {
  return hexadecimal(XXH3_128bits_digest(read_through(path, XXH3_128bits_reset, XXH3_128bits_update).get()));
}

std::string checksum_file(const fs::path& path) {
  return fmt::format("{:016x}", XXH3_64bits_digest(read_through(path, XXH3_64bits_reset, XXH3_64bits_update).get()));
}

uint64_t seeded_hash(std::string_view bytes, uint64_t seed) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

std::string stamp_of(const fs::path& file) {
  note_work();
  struct stat status{};
  if (stat(file.c_str(), &status) != 0) return "";
  // Programs can set the time of modification back, but not that of the last change.
  return fmt::format("{} {}.{} {}.{}", status.st_size, status.st_mtim.tv_sec, status.st_mtim.tv_nsec,
                     status.st_ctim.tv_sec, status.st_ctim.tv_nsec);
}

bool is_fresh(const fs::path& file) {
  struct stat status{};
  if (stat(file.c_str(), &status) != 0) return true;
  // FAT counts in twos of seconds. Clocks with fractions tick at least every 10 ms.
  const std::chrono::milliseconds tick(status.st_ctim.tv_nsec == 0 ? 2000 : 50);
  const auto changed = std::chrono::seconds(status.st_ctim.tv_sec) + std::chrono::nanoseconds(status.st_ctim.tv_nsec);
  return std::chrono::abs(std::chrono::system_clock::now().time_since_epoch() - changed) <= tick;
}

}  // namespace sla2
