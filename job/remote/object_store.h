#pragma once

#include <filesystem>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "job/remote/transfer.h"

namespace sla2::remote {

/// What tells one form of an object, or of its copy, from another.
struct Stamp {
  int64_t bytes = 0;
  /// When the store got it, in seconds since 1970.
  int64_t time = 0;

  bool operator==(const Stamp&) const = default;
};

/// By name, from some folder.
using Objects = std::map<std::string, Stamp>;

/// Whether this process's AWS_* variables, or the files that they name, say where keys come from.
bool has_keys();

/// The objects below an s3:// address, through rclone. Each call throws InputError if the store refuses it, and
/// Unreachable if it fails otherwise for longer than the watch's patience.
class StoreFolder {
 public:
  using Names = std::vector<std::string>;
  /// Gets the bytes that a call has moved so far.
  using OnBytes = std::function<void(int64_t)>;

  /// The watch must outlive this.
  StoreFolder(std::string address, const Watch& watch);

  /// That of the address itself, if it is an object. A store that fails or refuses seems to have none; list() tells.
  std::optional<Stamp> as_object() const;
  /// The names are the store's, and need not be fit for paths.
  Objects list() const;
  std::string read(const std::string& name, std::optional<int64_t> most_bytes = {}) const;
  void write(const std::string& name, const std::string& contents) const;
  void remove(const Names& names) const;
  /// These two keep the names. An object that has gone is left out.
  void download(const Names& names, const std::filesystem::path& folder, const OnBytes& on_bytes) const;
  void upload(const std::filesystem::path& folder, const Names& names, const OnBytes& on_bytes) const;

 private:
  std::string rclone(const Names& options, const Names& places, const std::string& input = "",
                     const OnBytes& on_bytes = {}) const;

  std::string address_;
  /// The address as rclone takes it.
  std::string place_;
  const Watch& watch_;
};

}  // namespace sla2::remote
