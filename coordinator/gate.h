#pragma once

#include <google/protobuf/message.h>
#include <grpcpp/grpcpp.h>

#include <functional>
#include <optional>

#include "coordinator/caller.h"
#include "coordinator/lane.h"
#include "coordinator/reader.h"
#include "rpc/credentials.h"

namespace sla2::coordinator {

/// What `call` throws, as a status.
grpc::Status status_of(const std::function<void()>& call);

/// Lets each call in as its rpc's option `access` says, runs it in a lane, and turns its exceptions into statuses.
///
/// The request's type tells the rpc, since buf lets no two share one. A stream that has yet to read a request gives
/// the type's default_instance(). The request must last until the call has run.
class Gate {
 public:
  using Context = grpc::CallbackServerContext;
  using Call = std::function<void(const Caller&)>;

  /// The arguments must outlive it.
  Gate(const std::optional<CoordinatorCredentials>& credentials, const Reader& reader)
      : credentials_(credentials), reader_(reader) {}

  grpc::ServerUnaryReactor* answer(Context* context, const google::protobuf::Message& request, Lane& lane,
                                   const Call& call) const;

  /// Calls `done` once, whether or not `call` ran.
  void run(Context* context, const google::protobuf::Message& request, Lane& lane, const Call& call,
           const std::function<void(const grpc::Status&)>& done) const;

  /// Without credentials, it asks nobody for a token.
  bool is_open() const { return !credentials_; }

 private:
  std::optional<Caller> identify(const Context& context) const;
  void check_owner(const Caller& caller, const google::protobuf::Message& request) const;

  const std::optional<CoordinatorCredentials>& credentials_;
  const Reader& reader_;
};

}  // namespace sla2::coordinator
