#pragma once

#include <grpcpp/channel.h>
#include <grpcpp/client_context.h>

#include <chrono>
#include <memory>

#include "rpc/credentials.h"

namespace sla2 {

/// How often a client pings a silent connection, to notice that it is dead. The server must allow it.
inline constexpr int kKeepaliveMs = 10'000;

/// The largest message that either side accepts.
inline constexpr int kMostMessageBytes = 64 * 1024 * 1024;

/// A channel to the coordinator that reconnects within a second of its return.
std::shared_ptr<grpc::Channel> open_channel(const Remote& coordinator);

/// The context of a call that waits this long for a connection and an answer.
std::unique_ptr<grpc::ClientContext> call_within(std::chrono::seconds limit);

/// The call may not have reached the coordinator, or its answer was lost.
bool is_unanswered(const grpc::Status& status);

/// The coordinator did not accept the caller's token.
bool is_turned_away(const grpc::Status& status);

/// Why a call went unanswered. `status` is that of a call that did not wait for a connection.
std::string explain_silence(const Remote& coordinator, const grpc::Status& status);

}  // namespace sla2
