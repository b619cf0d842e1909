#include "base/log.h"

#include <spdlog/pattern_formatter.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>

#include "base/wording.h"

namespace sla2 {
namespace {

class PrintableFormatter final : public spdlog::formatter {
 public:
  explicit PrintableFormatter(const std::string& pattern) : pattern_(pattern), plain_(pattern) {}

  void format(const spdlog::details::log_msg& message, spdlog::memory_buf_t& line) override {
    const std::string text = printable_lines({message.payload.data(), message.payload.size()});
    spdlog::details::log_msg safe = message;
    safe.payload = text;
    plain_.format(safe, line);
  }

  std::unique_ptr<spdlog::formatter> clone() const override { return std::make_unique<PrintableFormatter>(pattern_); }

 private:
  std::string pattern_;
  spdlog::pattern_formatter plain_;
};

}  // namespace

void start_log(const std::string& pattern) {
  spdlog::set_default_logger(std::make_shared<spdlog::logger>("", std::make_shared<spdlog::sinks::stderr_sink_mt>()));
  spdlog::set_formatter(std::make_unique<PrintableFormatter>(pattern));
}

}  // namespace sla2
