#include "rpc/transfer.h"

#include <fmt/format.h>
#include <openssl/evp.h>
#include <openssl/sha.h>

#include <array>
#include <climits>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/object_address.h"
#include "base/wording.h"

namespace sla2 {
namespace {

void require(bool has_worked) {
  if (!has_worked) throw std::runtime_error("OpenSSL cannot take a SHA-256");
}

}  // namespace

std::filesystem::path path_below(const std::string& text) {
  const auto refuse = [&](const char* why) {
    throw InputError(fmt::format("the path '{}' {}", printable_lines(text, 200), why));
  };
  if (text.size() >= PATH_MAX / 2) refuse("is too long");
  if (!stays_below(text))
    refuse("must be relative, with single slashes, and no . or .., null character or overlong name");
  return text;
}

std::string bytes_text(int64_t bytes) {
  if (bytes < 1024) return counted(bytes, "byte");
  constexpr std::array kUnits{"KiB", "MiB", "GiB", "TiB"};
  double amount = static_cast<double>(bytes) / 1024;
  size_t unit = 0;
  for (; amount >= 1024 && unit + 1 < kUnits.size(); ++unit) amount /= 1024;
  return fmt::format("{:.1f} {}", amount, kUnits.at(unit));
}

Sha256::Sha256() : state_(EVP_MD_CTX_new(), EVP_MD_CTX_free) {
  require(state_ && EVP_DigestInit_ex(state_.get(), EVP_sha256(), nullptr) == 1);
}

void Sha256::add(std::string_view bytes) {
  require(EVP_DigestUpdate(state_.get(), bytes.data(), bytes.size()) == 1);
  bytes_ += std::ssize(bytes);
}

std::string Sha256::text() const {
  const Sha256 ended;
  std::array<unsigned char, SHA256_DIGEST_LENGTH> digest{};
  require(EVP_MD_CTX_copy_ex(ended.state_.get(), state_.get()) == 1 &&
          EVP_DigestFinal_ex(ended.state_.get(), digest.data(), nullptr) == 1);
  return fmt::format("{:02x}", fmt::join(digest, ""));
}

std::string read_at(int descriptor, int64_t offset, int64_t count, const std::string& name) {
  std::string bytes(count, '\0');
  int64_t done = 0;
  while (done < count) {
    const ssize_t more = TEMP_FAILURE_RETRY(pread(descriptor, &bytes[done], count - done, offset + done));
    if (more == 0) break;
    done += checked(more, "cannot read " + name);
  }
  bytes.resize(done);
  return bytes;
}

void write_at(int descriptor, int64_t offset, std::string_view bytes, const std::string& name) {
  const std::string what = "cannot write " + name;
  while (!bytes.empty()) {
    const ssize_t count = checked(TEMP_FAILURE_RETRY(pwrite(descriptor, bytes.data(), bytes.size(), offset)), what);
    bytes.remove_prefix(count);
    offset += count;
  }
}

}  // namespace sla2
