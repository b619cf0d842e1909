#include "coordinator/user_service.h"

#include "base/error.h"
#include "sla2/v1/users.grpc.pb.h"

namespace sla2::coordinator {
namespace {

using Context = Gate::Context;
using Reactor = grpc::ServerUnaryReactor;

class UserService final : public v1::UserService::CallbackService {
 public:
  UserService(Coordinator& coordinator, const Gate& gate)
      : coordinator_(coordinator), reader_(coordinator.reader()), gate_(gate) {}

  Reactor* GetCaller(Context* context, const v1::GetCallerRequest* request, v1::GetCallerResponse* response) override {
    return gate_.answer(context, *request, calls_, [=, this](const Caller& caller) {
      v1::User& user = *response->mutable_user();
      user.set_name(caller.name);
      user.set_role(caller.role);
      user.set_slots(reader_.quota_of(caller.name).value_or(0));
      response->set_home(reader_.home_of(caller.name));
    });
  }

  Reactor* AddUser(Context* context, const v1::AddUserRequest* request, v1::AddUserResponse* response) override {
    return gate_.answer(context, *request, calls_, [=, this](const Caller&) {
      if (gate_.is_open()) {
        throw InputError("this coordinator has no --credentials, so it asks for no token and everybody is an admin");
      }
      const std::string token = make_token();
      coordinator_.add_user(request->user(), hash_of_token(token));
      response->set_token(token);
      response->set_home(reader_.home_of(request->user().name()));
    });
  }

  Reactor* UpdateUser(Context* context, const v1::UpdateUserRequest* request,
                      v1::UpdateUserResponse* response) override {
    return gate_.answer(context, *request, calls_, [=, this](const Caller&) {
      if (request->new_token()) response->set_token(make_token());
      const auto hash = request->new_token() ? std::optional(hash_of_token(response->token())) : std::nullopt;
      *response->mutable_user() = coordinator_.update_user(*request, hash);
      for (const std::string& line : reader_.shortfalls_of(request->name())) response->add_warnings(line);
    });
  }

  Reactor* RemoveUser(Context* context, const v1::RemoveUserRequest* request,
                      v1::RemoveUserResponse* response) override {
    return gate_.answer(context, *request, calls_,
                        [=, this](const Caller&) { *response = coordinator_.remove_user(request->name()); });
  }

  Reactor* ListUsers(Context* context, const v1::ListUsersRequest* request, v1::ListUsersResponse* response) override {
    return gate_.answer(context, *request, calls_, [=, this](const Caller&) { *response = reader_.list_users(); });
  }

 private:
  Coordinator& coordinator_;
  const Reader& reader_;
  Gate gate_;
  Lane calls_{1, 1024};
};

}  // namespace

std::unique_ptr<grpc::Service> make_user_service(Coordinator& coordinator, const Gate& gate) {
  return std::make_unique<UserService>(coordinator, gate);
}

}  // namespace sla2::coordinator
