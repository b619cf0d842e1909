#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <optional>

#include "coordinator/coordinator.h"
#include "rpc/address.h"
#include "rpc/credentials.h"

namespace sla2::coordinator {

struct ServerOptions {
  Address listen;
  /// With them, calls need TLS and a token.
  std::optional<CoordinatorCredentials> credentials;
  /// Allows an address other than loopback without credentials.
  bool insecure = false;
  /// Without it, the state ends with the process.
  std::optional<std::filesystem::path> state;
  /// A backup from which the state folder, which must be empty, starts.
  std::optional<std::filesystem::path> restore;
  std::optional<Address> metrics;
  std::optional<Address> web;
  /// With credentials too, the page has no TLS while it is on loopback. Browsers would warn of a new certificate.
  bool plain_web_on_loopback = false;
  Policy policy;
  /// Told how long each scheduling pass took.
  std::function<void(Duration)> on_pass;
};

/// Throws InputError if the options leave an address beyond loopback unguarded.
void check_exposure(const ServerOptions& options);

/// A coordinator with its store, its gRPC services, its metrics, its web page and its clock. It serves for as long as
/// it exists.
class Server {
 public:
  /// Throws InputError if an address or the state folder cannot be used.
  explicit Server(const ServerOptions& options);
  ~Server();

  /// With the ports that were chosen, where 0 was asked for.
  Address address() const;
  std::optional<Address> metrics_address() const;
  std::optional<std::string> web_url() const;

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace sla2::coordinator
