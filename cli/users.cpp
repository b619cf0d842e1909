// The commands of `sla2 users`.

#include <array>
#include <filesystem>

#include "cli/client.h"
#include "cli/commands.h"
#include "cli/console.h"
#include "cli/json.h"
#include "cli/terminal.h"
#include "cli/views.h"
#include "rpc/status.h"

namespace sla2::cli {
namespace {

std::string quota_text(const v1::User& user) { return user.slots() > 0 ? std::to_string(user.slots()) : "any"; }

std::string users_text(const auto& users) {
  std::vector<Row> rows{{"NAME", "ROLE", "SLOTS"}};
  for (const v1::User& user : users) {
    rows.push_back({user.name(), user.removed() ? "removed" : short_name(user.role()), quota_text(user)});
  }
  return table(rows);
}

v1::Role role_named(const std::string& name) {
  for (const v1::Role role : {v1::ROLE_VIEWER, v1::ROLE_USER, v1::ROLE_ADMIN}) {
    if (short_name(role) == name) return role;
  }
  throw InputError(fmt::format("--role is viewer, user or admin, and not '{}'", printable(name)));
}

/// Before the call, since a token is told only once.
void check_is_new(const std::string& folder) {
  if (!folder.empty() && exists(std::filesystem::symlink_status(folder))) {
    throw InputError(printable(folder) + " exists; credentials are never overwritten");
  }
}

/// The token is printed first, so that it is not lost if the folder cannot be made.
int hand_over(const std::string& token, const google::protobuf::Message& response, const Remote& coordinator,
              const Arguments& arguments) {
  print(arguments.json ? to_json(response) : token);
  if (arguments.folder.empty()) {
    tell(fmt::format(
        "this token is not shown again. {} needs a folder with it in the file `token`, and a copy of {}, and gives "
        "that folder as --credentials or SLA2_CREDENTIALS. --out DIR makes such a folder",
        arguments.user, printable((std::filesystem::path(arguments.coordinator.credentials) / "ca.crt").string())));
  } else {
    write_credentials(ClientCredentials{coordinator.credentials.value().authority, token}, arguments.folder);
    tell(fmt::format("hand {} the folder {}, for --credentials or SLA2_CREDENTIALS", arguments.user,
                     printable(arguments.folder)));
  }
  return kExitDone;
}

}  // namespace

int add_user(const Arguments& arguments) {
  v1::AddUserRequest request;
  request.mutable_user()->set_name(arguments.user);
  request.mutable_user()->set_role(role_named(arguments.role.value()));
  request.mutable_user()->set_slots(arguments.slots);
  check_is_new(arguments.folder);
  const Remote coordinator = resolve_remote(arguments.coordinator);
  const v1::AddUserResponse added = Client(coordinator).add_user(request);
  if (!added.home().empty() && request.user().role() != v1::ROLE_VIEWER) {
    tell(fmt::format("the jobs of {} write in {}, with whatever is there already", arguments.user,
                     printable(added.home())));
  }
  return hand_over(added.token(), added, coordinator, arguments);
}

int update_user(const Arguments& arguments) {
  v1::UpdateUserRequest request;
  request.set_name(arguments.user);
  if (arguments.role) request.set_role(role_named(*arguments.role));
  if (arguments.slots > 0 || arguments.no_quota) request.set_slots(arguments.slots);
  request.set_new_token(arguments.new_token);
  if (!request.has_role() && !request.has_slots() && !request.new_token()) {
    throw InputError("say what to change: --role, --slots, --no-quota or --new-token");
  }
  check_is_new(arguments.folder);
  const Remote coordinator = resolve_remote(arguments.coordinator);
  if (request.new_token() && !coordinator.credentials)
    throw InputError("a token needs a coordinator with --credentials");
  const v1::UpdateUserResponse updated = Client(coordinator).update_user(request);
  warn(updated.warnings());
  if (updated.has_token()) return hand_over(updated.token(), updated, coordinator, arguments);
  return print(arguments.json ? to_json(updated) : users_text(std::array{updated.user()}));
}

int remove_user(const Arguments& arguments) {
  warn(Client(resolve_remote(arguments.coordinator)).remove_user(arguments.user).warnings());
  return print(arguments.user + " removed");
}

int list_users(const Arguments& arguments) {
  const v1::ListUsersResponse users = Client(resolve_remote(arguments.coordinator)).users();
  return print(arguments.json ? to_json(users) : users_text(users.users()));
}

int print_caller(const Arguments& arguments) {
  const v1::GetCallerResponse caller = Client(resolve_remote(arguments.coordinator)).caller();
  if (arguments.json) return print(to_json(caller));
  const v1::User& user = caller.user();
  std::vector<Row> facts{
      {"Name", owner_text(user.name())}, {"Role", short_name(user.role())}, {"Slots", quota_text(user)}};
  if (!caller.home().empty()) facts.push_back({"Home", caller.home()});
  return print(table(facts));
}

}  // namespace sla2::cli
