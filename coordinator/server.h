#pragma once

#include <filesystem>
#include <memory>
#include <optional>

#include "coordinator/coordinator.h"
#include "coordinator/shared/address.h"

namespace sla2::coordinator {

struct ServerOptions {
  Address listen;
  /// Allows an address other than loopback, although nothing is encrypted and nobody is authenticated.
  bool insecure = false;
  /// Without it, the state ends with the process.
  std::optional<std::filesystem::path> state;
  std::optional<Address> metrics;
  Policy policy;
};

/// Throws InputError unless the options allow their address.
void check_exposure(const ServerOptions& options);

/// A coordinator with its store, its gRPC services, its metrics and its clock. It serves for as long as it exists.
class Server {
 public:
  /// Throws InputError if an address or the state folder cannot be used.
  explicit Server(const ServerOptions& options);
  ~Server();

  /// With the ports that were chosen, where 0 was asked for.
  Address address() const;
  std::optional<Address> metrics_address() const;

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace sla2::coordinator
