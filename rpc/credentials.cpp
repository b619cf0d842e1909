#include "rpc/credentials.h"

#include <arpa/inet.h>
#include <fmt/format.h>
#include <openssl/crypto.h>
#include <openssl/pem.h>
#include <openssl/rand.h>
#include <openssl/x509v3.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <cstring>
#include <map>
#include <memory>
#include <sstream>

#include "base/error.h"
#include "base/files.h"
#include "rpc/transfer.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

template <auto Free>
struct Deleter {
  void operator()(auto* object) const { Free(object); }
};
using Key = std::unique_ptr<EVP_PKEY, Deleter<EVP_PKEY_free>>;
using Certificate = std::unique_ptr<X509, Deleter<X509_free>>;
using Stream = std::unique_ptr<BIO, Deleter<BIO_free>>;

constexpr int kValidDays = 3650;
constexpr size_t kLeastTokenBytes = 16;

void require(bool succeeded) {
  if (!succeeded) throw std::runtime_error("OpenSSL could not make the credentials");
}

std::string random_hex() {
  std::array<unsigned char, 16> bytes{};
  require(RAND_bytes(bytes.data(), bytes.size()) == 1);
  return fmt::format("{:02x}", fmt::join(bytes, ""));
}

std::string alternative_name(const std::string& host) {
  in6_addr parsed{};
  if (inet_pton(AF_INET, host.c_str(), &parsed) == 1 || inet_pton(AF_INET6, host.c_str(), &parsed) == 1) {
    return "IP:" + host;
  }
  const auto is_allowed = [](unsigned char c) { return std::isalnum(c) != 0 || c == '.' || c == '-' || c == '_'; };
  if (host.empty() || host.size() > 253 || !std::ranges::all_of(host, is_allowed)) {
    throw InputError(fmt::format("'{}' is not a host name or an IP address; give it without a port", host));
  }
  return "DNS:" + host;
}

/// Self-signed, and no authority for others: clients trust this one certificate.
Certificate make_certificate(const Key& key, const std::vector<std::string>& hosts) {
  std::string names = "DNS:localhost,IP:127.0.0.1,IP:::1";
  for (const std::string& host : hosts) names += "," + alternative_name(host);

  Certificate certificate(X509_new());
  X509* made = certificate.get();
  require(made != nullptr && X509_set_version(made, X509_VERSION_3) == 1 &&
          ASN1_INTEGER_set(X509_get_serialNumber(made), 1) == 1 && X509_set_pubkey(made, key.get()) == 1);
  // From yesterday, for the machine whose clock is behind.
  require(X509_time_adj_ex(X509_getm_notBefore(made), -1, 0, nullptr) != nullptr &&
          X509_time_adj_ex(X509_getm_notAfter(made), kValidDays, 0, nullptr) != nullptr);
  const std::string title = "sla2 coordinator " + random_hex();
  X509_NAME* subject = X509_get_subject_name(made);
  require(X509_NAME_add_entry_by_txt(subject, "CN", MBSTRING_ASC, reinterpret_cast<const unsigned char*>(title.c_str()),
                                     -1, -1, 0) == 1 &&
          X509_set_issuer_name(made, subject) == 1);
  const std::map<int, std::string> extensions{
      {NID_subject_alt_name, names}, {NID_basic_constraints, "critical,CA:FALSE"}, {NID_ext_key_usage, "serverAuth"}};
  for (const auto& [kind, value] : extensions) {
    const std::unique_ptr<X509_EXTENSION, Deleter<X509_EXTENSION_free>> extension(
        X509V3_EXT_conf_nid(nullptr, nullptr, kind, value.c_str()));
    require(extension && X509_add_ext(made, extension.get(), -1) == 1);
  }
  require(X509_sign(made, key.get(), EVP_sha256()) > 0);
  return certificate;
}

std::string to_pem(const auto& write) {
  const Stream stream(BIO_new(BIO_s_mem()));
  require(stream && write(stream.get()) == 1);
  std::string text(BIO_ctrl_pending(stream.get()), '\0');
  require(BIO_read(stream.get(), text.data(), std::ssize(text)) == std::ssize(text));
  return text;
}

Stream from_pem(const std::string& text) { return Stream(BIO_new_mem_buf(text.data(), std::ssize(text))); }

Certificate parse_certificate(const std::string& text, const fs::path& path) {
  Certificate certificate(PEM_read_bio_X509(from_pem(text).get(), nullptr, nullptr, nullptr));
  if (!certificate) throw InputError(path.string() + " holds no certificate in PEM form");
  if (X509_cmp_current_time(X509_get0_notAfter(certificate.get())) < 0) {
    throw InputError(path.string() + " has expired; make new credentials");
  }
  return certificate;
}

std::string read_part(const fs::path& path, std::string_view roles) {
  try {
    return read_file(path);
  } catch (const std::system_error& error) {
    throw InputError(
        fmt::format("{}; --credentials takes the folder {} that `sla2 credentials` makes", error.what(), roles));
  }
}

std::vector<std::string> read_tokens(const fs::path& path, std::string_view roles) {
  std::vector<std::string> tokens;
  std::istringstream words(read_part(path, roles));
  for (std::string token; words >> token;) tokens.push_back(token);
  const auto is_sound = [](const std::string& token) {
    return token.size() >= kLeastTokenBytes && std::ranges::all_of(token, [](char c) { return c > ' ' && c <= '~'; });
  };
  if (tokens.empty() || !std::ranges::all_of(tokens, is_sound)) {
    throw InputError(fmt::format("{} must hold tokens of at least {} ASCII characters, one to a line", path.string(),
                                 kLeastTokenBytes));
  }
  return tokens;
}

using Files = std::map<std::string, std::string>;

std::string lines(const std::vector<std::string>& tokens) { return fmt::format("{}\n", fmt::join(tokens, "\n")); }

Files files_of(const ClientCredentials& client) {
  return {{"ca.crt", client.authority}, {"token", lines({client.token})}};
}

void write_private_folders(const std::map<fs::path, Files>& folders) {
  try {
    for (const auto& [folder, files] : folders) {
      if (fs::exists(fs::symlink_status(folder))) {
        throw InputError(folder.string() + " exists; credentials are never overwritten");
      }
    }
    for (const auto& [folder, files] : folders) {
      create_folders(fs::absolute(folder).parent_path());
      if (mkdir(folder.c_str(), S_IRWXU) != 0) {
        throw std::system_error(errno, std::generic_category(), "cannot create " + folder.string());
      }
      for (const auto& [name, contents] : files) {
        write_file(folder / name, contents);
        fs::permissions(folder / name, fs::perms::owner_read | fs::perms::owner_write);
      }
    }
  } catch (const std::system_error& error) {
    throw InputError(error.what());
  }
}

}  // namespace

Credentials make_credentials(const std::vector<std::string>& hosts) {
  const Key key(EVP_PKEY_Q_keygen(nullptr, nullptr, "EC", "P-256"));
  require(key != nullptr);
  const Certificate made = make_certificate(key, hosts);
  const std::string certificate = to_pem([&](BIO* stream) { return PEM_write_bio_X509(stream, made.get()); });
  const std::string secret = to_pem(
      [&](BIO* stream) { return PEM_write_bio_PrivateKey(stream, key.get(), nullptr, nullptr, 0, nullptr, nullptr); });
  const std::string user = make_token();
  const std::string worker = make_token();
  return {{certificate, secret, {user}, {worker}}, {certificate, worker}, {certificate, user}};
}

void write_credentials(const Credentials& credentials, const fs::path& folder) {
  const CoordinatorCredentials& coordinator = credentials.coordinator;
  write_private_folders({{folder / "coordinator",
                          {{"tls.crt", coordinator.certificate},
                           {"tls.key", coordinator.key},
                           {"user.token", lines(coordinator.user_tokens)},
                           {"worker.token", lines(coordinator.worker_tokens)}}},
                         {folder / "user", files_of(credentials.user)},
                         {folder / "worker", files_of(credentials.worker)}});
}

void write_credentials(const ClientCredentials& credentials, const fs::path& folder) {
  write_private_folders({{folder.has_filename() ? folder : folder.parent_path(), files_of(credentials)}});
}

CoordinatorCredentials read_coordinator_credentials(const fs::path& folder) {
  constexpr std::string_view kRole = "'coordinator'";
  CoordinatorCredentials credentials{read_part(folder / "tls.crt", kRole), read_part(folder / "tls.key", kRole),
                                     read_tokens(folder / "user.token", kRole),
                                     read_tokens(folder / "worker.token", kRole)};
  const Certificate certificate = parse_certificate(credentials.certificate, folder / "tls.crt");
  // Without this, a key that has a passphrase would be asked for on the terminal.
  pem_password_cb* const no_passphrase = [](char*, int, int, void*) { return -1; };
  const Key key(PEM_read_bio_PrivateKey(from_pem(credentials.key).get(), nullptr, no_passphrase, nullptr));
  if (!key || X509_check_private_key(certificate.get(), key.get()) != 1) {
    throw InputError((folder / "tls.key").string() +
                     " is not the key of tls.crt, in PEM form and without a passphrase");
  }
  for (const std::string& token : credentials.user_tokens) {
    if (is_among(token, credentials.worker_tokens)) {
      throw InputError(fmt::format("users and workers share a token in {}; give each their own", folder.string()));
    }
  }
  return credentials;
}

std::string make_token() { return random_hex() + random_hex(); }

std::string hash_of_token(std::string_view token) {
  Sha256 hash;
  hash.add(token);
  return hash.text();
}

bool is_among(std::string_view token, const std::vector<std::string>& tokens) {
  return std::ranges::any_of(tokens, [&](const std::string& known) {
    return known.size() == token.size() && CRYPTO_memcmp(known.data(), token.data(), token.size()) == 0;
  });
}

Remote resolve_remote(const RemoteFlags& flags) {
  Remote remote{Address::parse(flags.address)};
  if (!flags.credentials.empty()) {
    constexpr std::string_view kRoles = "'user' or 'worker'";
    const fs::path folder = flags.credentials;
    remote.credentials = {read_part(folder / "ca.crt", kRoles), read_tokens(folder / "token", kRoles).front()};
    parse_certificate(remote.credentials->authority, folder / "ca.crt");
  } else if (!remote.address.is_loopback() && !flags.insecure) {
    throw InputError(fmt::format(
        "{} is not a loopback address, so it needs --credentials, or --insecure if the coordinator has none",
        remote.address.text()));
  }
  return remote;
}

}  // namespace sla2
