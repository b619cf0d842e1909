#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "rpc/address.h"

namespace sla2 {

// Certificates and keys are PEM. What these functions throw is an InputError, and never quotes a secret.

struct CoordinatorCredentials {
  std::string certificate;
  std::string key;
  /// Any of them is accepted, so that they can be replaced one at a time.
  std::vector<std::string> user_tokens;
  std::vector<std::string> worker_tokens;
};

/// Of a user or a worker.
struct ClientCredentials {
  /// The certificate that vouches for the coordinator's.
  std::string authority;
  std::string token;
};

struct Credentials {
  CoordinatorCredentials coordinator;
  ClientCredentials worker;
  ClientCredentials user;
};

/// New tokens, and a certificate for these names or IP addresses and for loopback.
Credentials make_credentials(const std::vector<std::string>& hosts);

/// Makes the folders coordinator, worker and user in this one, for their owner alone. Overwrites nothing.
void write_credentials(const Credentials& credentials, const std::filesystem::path& folder);

/// The same for the folder of one user.
void write_credentials(const ClientCredentials& credentials, const std::filesystem::path& folder);

CoordinatorCredentials read_coordinator_credentials(const std::filesystem::path& folder);

/// 256 random bits, as hexadecimal digits.
std::string make_token();

/// SHA-256, likewise. A token is too long to be guessed, so it needs neither a salt nor a slow hash.
std::string hash_of_token(std::string_view token);

/// In a time that does not depend on how much of a token was guessed.
bool is_among(std::string_view token, const std::vector<std::string>& tokens);

/// How a user or a worker reaches the coordinator.
struct Remote {
  Address address;
  std::optional<ClientCredentials> credentials;
};

/// The same, as flags give it.
struct RemoteFlags {
  std::string address = kDefaultCoordinator;
  /// A folder, or empty.
  std::string credentials;
  bool insecure = false;
};

/// Refuses to go beyond loopback without credentials, unless the flags ask for that.
Remote resolve_remote(const RemoteFlags& flags);

}  // namespace sla2
