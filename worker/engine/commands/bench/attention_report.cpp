#include "worker/engine/commands/bench/attention_report.h"

#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "kernels/blocks.h"

namespace sla2::bench {
namespace {

using Json = nlohmann::ordered_json;
using kernels::Quantization;

/// The time that the matrix products alone would take at the machine's peak.
Time least_time(const AttentionTimes& times, int64_t tokens, int64_t kept_blocks, Quantization mode) {
  const Peak& peak = *times.peak;
  const double per_column = 2.0 * times.options.heads * tokens * times.options.dim;
  const double sparse = per_column * std::min(tokens, kept_blocks * kernels::kKeyBlock);
  const double linear = per_column * times.options.dim;
  const double plain = peak.bfloat16.value_or(peak.float32);
  const double of_scores = mode == Quantization::kNone ? plain : peak.int8;
  const double of_values = mode == Quantization::kFp8 ? peak.float32 : of_scores;
  const double forward = sparse / of_scores + sparse / of_values + 2 * linear / plain;
  return {forward, forward + (5 * sparse + 4 * linear) / plain};
}

/// Adds `name` to both passes of `row`, as one time over the other.
void add_ratio(Json& row, const char* name, const Time& over, const Time& under) {
  row["forward"][name] = over.forward / under.forward;
  if (under.with_backward) row["with_backward"][name] = *over.with_backward / *under.with_backward;
}

Json make_row(const AttentionTimes& times, const SizeTimes& size, const SparsityTimes* level, const std::string& kernel,
              const Time& time) {
  Json row = {{"tokens", size.tokens}, {"kernel", kernel}};
  if (level != nullptr) row.update({{"sparsity", level->sparsity}, {"kept_blocks", level->kept_blocks}});
  row["quantization"] = "none";
  const double dense_operations = 4.0 * times.options.heads * size.tokens * size.tokens * times.options.dim;
  row["forward"] = {{"seconds", time.forward}, {"dense_tera_ops_per_second", dense_operations / time.forward / 1e12}};
  if (time.with_backward) row["with_backward"] = {{"seconds", *time.with_backward}};
  if (size.dense) add_ratio(row, "against_dense", *size.dense, time);
  if (level != nullptr) add_ratio(row, "against_composed", level->composed, time);
  return row;
}

Json make_rows(const AttentionTimes& times) {
  Json rows = Json::array();
  for (const SizeTimes& size : times.sizes) {
    if (size.dense) {
      rows.push_back(make_row(times, size, nullptr, "dense", *size.dense));
      rows.back()["dtype"] = size.dense_dtype;
    }
    for (const SparsityTimes& level : size.sparsities) {
      rows.push_back(make_row(times, size, &level, "composed", level.composed));
      for (const auto& [mode, phases] : level.tuned) {
        Json row = make_row(times, size, &level, times.kernel, phases.time());
        row["quantization"] = kernels::quantization_name(mode);
        add_ratio(row, "against_none", level.tuned.front().phases.time(), phases.time());
        if (times.peak) {
          add_ratio(row, "share_of_peak", least_time(times, size.tokens, level.kept_blocks, mode), phases.time());
        }
        row["phase_seconds"] = {
            {"route", phases.route}, {"smooth", phases.smooth}, {"sparse", phases.sparse}, {"mix", phases.mix}};
        if (phases.backward) row["phase_seconds"]["backward"] = *phases.backward;
        rows.push_back(row);
      }
    }
  }
  return rows;
}

struct Column {
  const char* title;
  const char* path;  ///< in a row
  double scale;
  const char* format;
};

/// A table of the rows that have its first column.
std::string make_table(const Json& rows, const std::string& title, const std::vector<Column>& columns) {
  std::string body;
  for (const Json& row : rows) {
    if (!row.contains(Json::json_pointer(columns.front().path))) continue;
    const std::string sparsity =
        row.contains("sparsity") ? fmt::format("{:g}%", 100 * row["sparsity"].get<double>()) : "-";
    body += fmt::format("{:>7} {:>8}  {:<11} {:<4}", row["tokens"].get<int64_t>(), sparsity,
                        row["kernel"].get<std::string>(), row["quantization"].get<std::string>());
    for (const Column& column : columns) {
      const Json::json_pointer path(column.path);
      const std::string cell =
          row.contains(path) ? fmt::format(fmt::runtime(column.format), row[path].get<double>() * column.scale) : "-";
      body += fmt::format(" {:>11}", cell);
    }
    body += '\n';
  }
  if (body.empty()) return body;
  std::string heading = fmt::format("\n{}\n{:>7} {:>8}  {:<11} {:<4}", title, "tokens", "sparsity", "kernel", "mode");
  for (const Column& column : columns) heading += fmt::format(" {:>11}", column.title);
  return heading + '\n' + body;
}

}  // namespace

std::string to_json(const AttentionTimes& times) {
  Json report = {{"version", 1},
                 {"device", times.options.device},
                 {"hardware", times.hardware},
                 {"threads", times.threads},
                 {"kernel", times.kernel},
                 {"heads", times.options.heads},
                 {"dim", times.options.dim},
                 {"dtype", times.options.dtype}};
  if (times.peak) report["peak_ops_per_second"] = {{"float32", times.peak->float32}, {"int8", times.peak->int8}};
  if (times.peak && times.peak->bfloat16) report["peak_ops_per_second"]["bfloat16"] = *times.peak->bfloat16;
  report["results"] = make_rows(times);
  return report.dump(2) + '\n';
}

std::string to_table(const AttentionTimes& times) {
  const AttentionOptions& options = times.options;
  const std::string where = options.device == "cpu" ? fmt::format("threads: {}", times.threads) : options.device;
  std::string text = fmt::format("{}; {}; heads: {} of {} channels in {}\n", times.hardware, where, options.heads,
                                 options.dim, options.dtype);
  if (times.kernel == "composed") text += "No tuned kernel is in use for these heads.\n";
  if (times.peak) {
    const Peak& peak = *times.peak;
    text += fmt::format("Peak with {}: {:.0f} GFLOPS in float32, ", times.kernel, peak.float32 / 1e9);
    if (peak.bfloat16) text += fmt::format("{:.0f} in bfloat16, ", *peak.bfloat16 / 1e9);
    text += fmt::format("{:.0f} GOPS in 8 bits\n", peak.int8 / 1e9);
  }
  if (options.dense) text += fmt::format("Dense attention is in {}\n", times.sizes.front().dense_dtype);
  const Json rows = make_rows(times);
  text += make_table(rows, "Forward",
                     {{"ms", "/forward/seconds", 1e3, "{:.2f}"},
                      {"4N^2d/t", "/forward/dense_tera_ops_per_second", 1, "{:.2f} TOPS"},
                      {"vs dense", "/forward/against_dense", 1, "{:.1f}x"},
                      {"vs composed", "/forward/against_composed", 1, "{:.2f}x"},
                      {"vs none", "/forward/against_none", 1, "{:.2f}x"},
                      {"of peak", "/forward/share_of_peak", 100, "{:.0f}%"}});
  text += make_table(rows, "Forward and backward",
                     {{"ms", "/with_backward/seconds", 1e3, "{:.2f}"},
                      {"vs dense", "/with_backward/against_dense", 1, "{:.1f}x"},
                      {"vs composed", "/with_backward/against_composed", 1, "{:.2f}x"},
                      {"of peak", "/with_backward/share_of_peak", 100, "{:.0f}%"}});
  text += make_table(rows, "Phases, in ms",
                     {{"route", "/phase_seconds/route", 1e3, "{:.2f}"},
                      {"smooth", "/phase_seconds/smooth", 1e3, "{:.2f}"},
                      {"sparse", "/phase_seconds/sparse", 1e3, "{:.2f}"},
                      {"linear, mix", "/phase_seconds/mix", 1e3, "{:.2f}"},
                      {"backward", "/phase_seconds/backward", 1e3, "{:.2f}"}});
  return text;
}

}  // namespace sla2::bench
