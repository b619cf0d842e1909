#pragma once

#include "job/output/fence.h"
#include "job/remote/object_store.h"

// Keeping a folder the same as what lies at an address. A copy bears its object's time, so no record is needed.
namespace sla2::remote {

/// What an address stands for.
struct Listing {
  /// The address of the objects' folder.
  std::string folder;
  Objects objects;
  /// Whether the address is that folder, and not one object in it.
  bool is_of_folder = true;

  /// Where the objects go, if `copy` is to stand for the address.
  std::filesystem::path root_of(const std::filesystem::path& copy) const {
    return is_of_folder ? copy : copy.parent_path();
  }
  bool operator==(const Listing&) const = default;
};

/// What else an address of one object stands for.
enum class Neighbours { kNone, kAll };

/// Leaves out hidden objects, and those whose names no file below a folder can have. Throws InputError if none is left.
Listing list_address(const std::string& address, Neighbours neighbours, const Watch& watch);

bool is_mirrored(const Listing& listing, const std::filesystem::path& copy);

/// Downloads what is new or changed, and removes what has gone. Files are published a batch at a time, so a later
/// attempt keeps most of the work of one that was cut off.
void mirror(const Listing& listing, const std::filesystem::path& copy, const Fence& fence, const Watch& watch);

}  // namespace sla2::remote
