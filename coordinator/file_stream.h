#pragma once

#include <grpcpp/grpcpp.h>

#include <limits>
#include <mutex>

#include "base/descriptor.h"
#include "coordinator/gate.h"
#include "rpc/transfer.h"

namespace sla2::coordinator {

/// What is left to send of a file, in responses that have the field `piece`.
template <typename Response>
struct FileToSend {
  Descriptor file;
  /// For errors.
  std::string name;
  int64_t offset = 0;
  int64_t end = std::numeric_limits<int64_t>::max();
  /// What the first response holds besides its piece. It is sent even if there is no piece.
  std::optional<Response> first;
};

/// Sends a file at its reader's pace, and holds no thread meanwhile. It reads in a lane, since a file system that hangs
/// must not take gRPC's threads, which heartbeats need. It deletes itself.
template <typename Response>
class FileStream final : public grpc::ServerWriteReactor<Response> {
 public:
  using Open = std::function<FileToSend<Response>(const Caller&)>;

  /// The lanes must outlive it.
  static FileStream* start(const Gate& gate, Gate::Context* context, const google::protobuf::Message& request,
                           Lane& opening, Lane& reading, const Open& open) {
    auto* stream = new FileStream(reading);
    gate.run(
        context, request, opening, [stream, open](const Caller& caller) { stream->exchange({open(caller)}); },
        [stream](const grpc::Status& status) { stream->go_on(status); });
    return stream;
  }

  void OnWriteDone(bool ok) override { go_on(ok ? grpc::Status::OK : grpc::Status::CANCELLED); }

  void OnDone() override {
    exchange({});
    delete this;
  }

 private:
  struct State {
    FileToSend<Response> rest;
    Response response;
  };

  explicit FileStream(Lane& reading) : reading_(reading) {}

  State exchange(State state) {
    const std::scoped_lock lock(mutex_);
    return std::exchange(state_, std::move(state));
  }

  void go_on(grpc::Status status) {
    Lane& lane = [this]() -> Lane& {
      const std::scoped_lock lock(mutex_);
      return reading_;
    }();
    if (status.ok() && lane.add([this] { send_piece(); })) return;
    if (status.ok()) status = {grpc::UNAVAILABLE, "the coordinator has too many calls waiting"};
    this->Finish(status);
  }

  void send_piece() {
    constexpr int64_t kPieceBytes = int64_t{1} << 19U;
    FileToSend<Response> rest = exchange({}).rest;
    const bool is_first = rest.first.has_value();
    Response response = std::exchange(rest.first, std::nullopt).value_or(Response());
    const grpc::Status status = status_of([&] {
      const int64_t count = std::clamp<int64_t>(rest.end - rest.offset, 0, kPieceBytes);
      response.set_piece(read_at(rest.file.get(), rest.offset, count, rest.name));
    });
    if (!status.ok() || (response.piece().empty() && !is_first)) return this->Finish(status);
    rest.offset += std::ssize(response.piece());
    exchange({std::move(rest), std::move(response)});
    this->StartWrite(&state_.response);
  }

  /// The calls come on several threads. gRPC orders them too, but in code that ThreadSanitizer cannot see.
  /// It is shared, since a stream's own would be made on yet another thread, and so is never held over a read.
  static inline std::mutex mutex_;
  Lane& reading_;
  State state_;
};

}  // namespace sla2::coordinator
