// The calls that change users.

#include <spdlog/spdlog.h>

#include <algorithm>

#include "base/error.h"
#include "base/wording.h"
#include "coordinator/coordinator.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

/// A name is a folder's too, so no two may differ by case alone.
void check_name(const std::string& name) {
  constexpr size_t kMostBytes = 32;
  const auto is_plain = [](char c) { return (c >= 'a' && c <= 'z') || (c >= '0' && c <= '9'); };
  const auto is_allowed = [&](char c) { return is_plain(c) || c == '.' || c == '_' || c == '-'; };
  if (!name.empty() && name.size() <= kMostBytes && is_plain(name[0]) && std::ranges::all_of(name, is_allowed)) return;
  throw InputError(
      fmt::format("'{}' cannot be a user's name: that is up to {} of a-z, 0-9, '.', '_' and '-', and starts with a "
                  "letter or a digit",
                  printable_lines(name, 100), kMostBytes));
}

void check_rights(const v1::User& user) {
  if (user.role() < v1::ROLE_VIEWER || user.role() > v1::ROLE_ADMIN) {
    throw InputError("a user's role is viewer, user or admin");
  }
  if (user.slots() < 0) throw InputError("a quota cannot be negative");
}

}  // namespace

void Coordinator::add_user(v1::User user, const std::string& token_hash) {
  check_name(user.name());
  check_rights(user);
  user.clear_removed();
  const std::scoped_lock lock(mutex_);
  const auto holder = board_.users.find(user.name());
  if (holder && holder->user.removed()) {
    throw InputError(
        fmt::format("{0} was removed, and still owns their jobs and home. Choose another name for another person; "
                    "`sla2 users set {0} --new-token` brings the same one back",
                    user.name()));
  }
  if (holder) {
    throw InputError(fmt::format("there is a user {0} already; `sla2 users set {0}` changes their role, quota or token",
                                 user.name()));
  }
  put_user({std::move(user), token_hash});
}

v1::User Coordinator::update_user(const v1::UpdateUserRequest& request, const std::optional<std::string>& token_hash) {
  const std::scoped_lock lock(mutex_);
  StoredUser stored = known_user(request.name());
  if (request.has_role()) stored.user.set_role(request.role());
  if (request.has_slots()) stored.user.set_slots(request.slots());
  check_rights(stored.user);
  if (token_hash) {
    stored.token_hash = *token_hash;
    stored.user.clear_removed();
  }
  put_user(stored);
  return stored.user;
}

v1::RemoveUserResponse Coordinator::remove_user(const std::string& name) {
  const std::scoped_lock lock(mutex_);
  StoredUser stored = known_user(name);
  stored.user.set_removed(true);
  stored.token_hash.clear();
  put_user(stored);
  v1::RemoveUserResponse response;
  const auto left = std::ranges::count_if(jobs_, [&](const auto& job) { return job.second.status.owner() == name; });
  if (left > 0) {
    response.add_warnings(
        fmt::format("{} has {} left in the queue; `sla2 cancel` ends one", name, counted(left, "job")));
  }
  return response;
}

StoredUser Coordinator::known_user(const std::string& name) const {
  const auto found = board_.users.find(name);
  if (!found) throw NotFound(fmt::format("there is no user '{}'", printable_lines(name, 100)));
  return *found;
}

void Coordinator::put_user(const StoredUser& stored) {
  store_.transaction(true, [&] { store_.put_user(stored); });
  post(stored);
  settled_until_ = Time::min();
  const v1::User& user = stored.user;
  spdlog::info("the user {} {}", user.name(),
               user.removed() ? "is removed" : "has the role " + short_name(user.role()));
}

void Coordinator::post(const StoredUser& stored) {
  const auto before = board_.users.find(stored.user.name());
  board_.users.put(stored.user.name(), stored);
  owners_.set_quota(stored.user.name(), stored.user.slots());
  if (!stored.token_hash.empty()) board_.holders.put(stored.token_hash, stored.user);
  if (before && before->token_hash != stored.token_hash) board_.holders.erase(before->token_hash);
}

}  // namespace sla2::coordinator
