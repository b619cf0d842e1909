#include "coordinator/gate.h"

#include <spdlog/spdlog.h>

#include "base/error.h"
#include "base/wording.h"
#include "coordinator/errors.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

using google::protobuf::Message;

/// Of the rpc that takes this request. It has no role if the rpc has no option.
const v1::Access& access_for(const Message& request) {
  const google::protobuf::FileDescriptor& file = *request.GetDescriptor()->file();
  for (int service = 0; service < file.service_count(); ++service) {
    for (int index = 0; index < file.service(service)->method_count(); ++index) {
      const google::protobuf::MethodDescriptor& method = *file.service(service)->method(index);
      if (method.input_type() == request.GetDescriptor()) return method.options().GetExtension(v1::access);
    }
  }
  return v1::Access::default_instance();
}

/// Why this caller may not make a call that needs this role, or nothing.
std::optional<std::string> objection(const Caller& caller, v1::Role needed) {
  const bool is_worker = caller.role == v1::ROLE_WORKER;
  if (is_worker != (needed == v1::ROLE_WORKER)) {
    return is_worker ? "these are a worker's credentials, and a user needs their own"
                     : "these are a user's credentials, and a worker needs its own";
  }
  if (caller.role >= needed) return std::nullopt;
  return fmt::format("this needs the role {}, and {} has the role {}", short_name(needed), caller.name,
                     short_name(caller.role));
}

std::string_view bearer_token(const grpc::ServerContextBase& context) {
  constexpr std::string_view kScheme = "Bearer ";
  const auto header = context.client_metadata().find("authorization");
  if (header == context.client_metadata().end()) return {};
  const std::string_view value(header->second.data(), header->second.size());
  return value.starts_with(kScheme) ? value.substr(kScheme.size()) : std::string_view();
}

}  // namespace

grpc::Status status_of(const std::function<void()>& call) {
  // The message travels in a header, and gRPC drops headers beyond 8 KiB.
  const auto refuse = [](grpc::StatusCode code, const std::exception& error) {
    return grpc::Status(code, printable_lines(error.what(), 2000));
  };
  try {
    call();
    return grpc::Status::OK;
  } catch (const InputError& error) {
    return refuse(grpc::INVALID_ARGUMENT, error);
  } catch (const NotFound& error) {
    return refuse(grpc::NOT_FOUND, error);
  } catch (const Forbidden& error) {
    return refuse(grpc::PERMISSION_DENIED, error);
  } catch (const QueueFull& error) {
    return refuse(grpc::RESOURCE_EXHAUSTED, error);
  } catch (const NoRoom& error) {
    return refuse(grpc::RESOURCE_EXHAUSTED, error);
  } catch (const WorkerReplaced& error) {
    return refuse(grpc::ALREADY_EXISTS, error);
  } catch (const std::exception& error) {
    spdlog::error("{}", error.what());
    return refuse(grpc::INTERNAL, error);
  }
}

grpc::ServerUnaryReactor* Gate::answer(Context* context, const Message& request, Lane& lane, const Call& call) const {
  grpc::ServerUnaryReactor* reactor = context->DefaultReactor();
  run(context, request, lane, call, [reactor](const grpc::Status& status) { reactor->Finish(status); });
  return reactor;
}

void Gate::run(Context* context, const Message& request, Lane& lane, const Call& call,
               const std::function<void(const grpc::Status&)>& done) const {
  const v1::Access& access = access_for(request);
  if (access.role() == v1::ROLE_UNSPECIFIED) return done({grpc::PERMISSION_DENIED, "this call is open to nobody"});
  const std::optional<Caller> caller = is_open() ? Caller::unnamed_admin() : identify(*context);
  if (!caller) return done({grpc::UNAUTHENTICATED, "the coordinator does not accept this token"});
  if (const auto why = objection(*caller, access.role()); why && !is_open()) {
    return done({grpc::PERMISSION_DENIED, *why});
  }
  // An owner is looked up in the lane, since that may read the database.
  const auto in_turn = [=, this, &request, &access] {
    if (context->IsCancelled() || context->deadline() <= Clock::now()) {
      return done({grpc::DEADLINE_EXCEEDED, "the call waited too long"});
    }
    done(status_of([&] {
      if (access.own_job() && !caller->is_admin()) check_owner(*caller, request);
      call(*caller);
    }));
  };
  if (!lane.add(in_turn)) done({grpc::UNAVAILABLE, "the coordinator has too many calls waiting"});
}

std::optional<Caller> Gate::identify(const Context& context) const {
  const std::string_view token = bearer_token(context);
  if (is_among(token, credentials_.value().worker_tokens)) return Caller{"", v1::ROLE_WORKER};
  if (is_among(token, credentials_.value().user_tokens)) return Caller::unnamed_admin();
  const std::optional<v1::User> user = reader_.holder_of(hash_of_token(token));
  if (!user) return std::nullopt;
  return Caller{user->name(), user->role()};
}

void Gate::check_owner(const Caller& caller, const Message& request) const {
  const google::protobuf::FieldDescriptor* field = request.GetDescriptor()->FindFieldByName("id");
  if (field == nullptr) throw std::logic_error(request.GetTypeName() + " names no job");
  const std::string id = request.GetReflection()->GetString(request, field);
  if (const std::string owner = reader_.owner_of(id); !caller.may_act_for(owner)) refuse_foreign_job(id, owner);
}

}  // namespace sla2::coordinator
