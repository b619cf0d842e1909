#include "job/remote/object_store.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <ctime>
#include <nlohmann/json.hpp>
#include <regex>

#include "base/error.h"
#include "base/object_address.h"
#include "base/text.h"
#include "job/remote/client.h"

namespace sla2::remote {
namespace {

namespace fs = std::filesystem;
using Json = nlohmann::json;

// The time of upload needs no request for each object, and changes with every upload. With this encoding, a file has
// the very name that the listing shows. No bucket is ever created.
constexpr std::array kOptions{"--config=/dev/null",   "--use-json-log",
                              "--stats=1s",           "--stats-log-level=NOTICE",
                              "--retries=1",          "--low-level-retries=3",
                              "--contimeout=15s",     "--timeout=2m",
                              "--use-server-modtime", "--local-encoding=Slash,Ctl,Del,Dot",
                              "--s3-no-check-bucket"};
constexpr size_t kMostCauseLetters = 600;

std::string first_of(const Environment& environment, std::initializer_list<const char*> names) {
  const auto* name = std::ranges::find_if(names, [&](const char* one) { return environment.contains(one); });
  return name == names.end() ? "" : environment.at(*name);
}

bool may_ask_machine(const Environment& environment) {
  return lower_case(first_of(environment, {"AWS_EC2_METADATA_DISABLED"})) == "false";
}

Environment rclone_environment() {
  Environment environment = own_environment();
  // Any flag can be set this way, --dry-run and --dump=auth among them.
  std::erase_if(environment, [](const auto& entry) {
    const std::string& name = entry.first;
    return name.starts_with("RCLONE_") && !name.starts_with("RCLONE_S3_") && name != "RCLONE_BWLIMIT" &&
           name != "RCLONE_TRANSFERS";
  });
  const auto pass_on = [&](const char* name, std::initializer_list<const char*> sources) {
    if (const std::string value = first_of(environment, sources); !value.empty()) environment.emplace(name, value);
  };
  pass_on("RCLONE_S3_ENDPOINT", {"AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"});
  pass_on("RCLONE_S3_REGION", {"AWS_REGION", "AWS_DEFAULT_REGION"});
  // The AWS library fails on this variable when rclone makes the connections.
  pass_on("RCLONE_CA_CERT", {"AWS_CA_BUNDLE"});
  environment.erase("AWS_CA_BUNDLE");
  environment.emplace("RCLONE_S3_PROVIDER", environment.contains("RCLONE_S3_ENDPOINT") ? "Other" : "AWS");
  environment["RCLONE_S3_ENV_AUTH"] = "true";
  environment["TZ"] = "UTC";
  if (!may_ask_machine(environment)) environment["AWS_EC2_METADATA_DISABLED"] = "true";
  return environment;
}

bool is_refusal(const std::string& cause) {
  static const std::regex refusal(
      "AccessDenied|Forbidden|InvalidAccessKeyId|SignatureDoesNotMatch|ExpiredToken|InvalidToken|NoSuchBucket|"
      "directory not found|NoCredentialProviders|get credentials|[Ss]tatus ?[Cc]ode: (301|40[13])");
  return std::regex_search(cause, refusal);
}

Stamp stamp_of(const Json& entry) {
  const auto text = entry.at("ModTime").get<std::string>();
  std::tm time{};
  if (strptime(text.c_str(), "%Y-%m-%dT%H:%M:%S", &time) == nullptr)
    throw std::runtime_error("rclone has listed the time " + printable(text));
  return {entry.at("Size"), timegm(&time)};
}

std::string lines_of(const StoreFolder::Names& names) { return fmt::format("{}\n", fmt::join(names, "\n")); }

}  // namespace

bool has_keys() {
  const Environment environment = own_environment();
  std::error_code absent;
  return may_ask_machine(environment) || fs::exists(first_of(environment, {"HOME"}) + "/.aws/credentials", absent) ||
         !first_of(environment,
                   {"AWS_ACCESS_KEY_ID", "AWS_PROFILE", "AWS_SHARED_CREDENTIALS_FILE", "AWS_WEB_IDENTITY_TOKEN_FILE",
                    "AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"})
              .empty();
}

// rclone reads options and remotes only up to the second colon, so all of the address stays text.
StoreFolder::StoreFolder(std::string address, const Watch& watch)
    : address_(std::move(address)), place_(":s3:" + address_.substr(address_.find("//") + 2)), watch_(watch) {
  check_address(address_);
}

std::optional<Stamp> StoreFolder::as_object() const {
  // Without --files-only, rclone would read a folder's whole listing into its memory to say that it is one.
  const Json entry = Json::parse(rclone({"lsjson", "--stat", "--files-only", "--no-mimetype"}, {place_}));
  return entry.is_null() ? std::nullopt : std::optional(stamp_of(entry));
}

Objects StoreFolder::list() const {
  Objects objects;
  // Each entry is dropped as it is read, since there may be millions.
  const auto take = [&](int /*depth*/, Json::parse_event_t event, Json& entry) {
    if (event != Json::parse_event_t::object_end) return true;
    objects.emplace(entry.at("Path"), stamp_of(entry));
    return false;
  };
  std::ignore = Json::parse(rclone({"lsjson", "--recursive", "--files-only", "--no-mimetype"}, {place_ + "/"}), take);
  return objects;
}

std::string StoreFolder::read(const std::string& name, std::optional<int64_t> most_bytes) const {
  return rclone({"cat", fmt::format("--count={}", most_bytes.value_or(-1))}, {place_ + "/" + name});
}

void StoreFolder::write(const std::string& name, const std::string& contents) const {
  rclone({"rcat", fmt::format("--size={}", contents.size())}, {place_ + "/" + name}, contents);
}

void StoreFolder::remove(const Names& names) const {
  if (!names.empty()) rclone({"delete", "--files-from-raw=-", "--no-traverse"}, {place_ + "/"}, lines_of(names));
}

void StoreFolder::download(const Names& names, const fs::path& folder, const OnBytes& on_bytes) const {
  if (names.empty()) return;
  rclone({"copy", "--files-from-raw=-", "--no-traverse"}, {place_ + "/", fs::absolute(folder)}, lines_of(names),
         on_bytes);
}

void StoreFolder::upload(const fs::path& folder, const Names& names, const OnBytes& on_bytes) const {
  if (names.empty()) return;
  // Each part of a large file still has a checksum. One of the whole would take minutes without a byte sent.
  rclone({"copy", "--files-from-raw=-", "--no-traverse", "--size-only", "--copy-links", "--s3-disable-checksum"},
         {fs::absolute(folder), place_ + "/"}, lines_of(names), on_bytes);
}

std::string StoreFolder::rclone(const Names& options, const Names& places, const std::string& input,
                                const OnBytes& on_bytes) const {
  if (!has_keys()) {
    throw InputError(printable(address_) +
                     " needs keys, and this machine has none; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
  }
  Call call{.words = {"rclone"},
            .installer = "sudo apt-get install rclone",
            .environment = rclone_environment(),
            .input = input};
  call.words.insert(call.words.end(), options.begin(), options.end());
  call.words.insert(call.words.end(), kOptions.begin(), kOptions.end());
  call.words.emplace_back("--");
  call.words.insert(call.words.end(), places.begin(), places.end());

  int64_t bytes = 0;
  std::string cause;
  call.on_line = [&](const std::string& line) {
    const Json entry = Json::parse(line, nullptr, /*allow_exceptions=*/false);
    if (entry.contains("stats")) {
      bytes = entry["stats"].value("bytes", bytes);
    } else if (line.starts_with('\t')) {
      cause += line;
    } else {
      cause = entry.is_object() ? entry.value("msg", line) : line;
    }
  };
  call.gauge = [&] {
    on_bytes ? on_bytes(bytes) : watch_.on_progress(0, 0);
    return bytes;
  };
  Answer answer;
  persist(watch_, [&] {
    cause = "it was killed";
    answer = run_client(call);
    if (answer.has_succeeded) return;
    const bool is_final = is_refusal(cause);
    cause = excerpt(cause, kMostCauseLetters);
    if (is_final)
      throw InputError(
          fmt::format("{} is not there, or not open to this machine's keys: {}", printable(address_), cause));
    throw Unreachable(fmt::format("rclone failed at {}: {}", printable(address_), cause));
  });
  return std::move(answer.output);
}

}  // namespace sla2::remote
