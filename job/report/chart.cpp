#include "job/report/chart.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <span>

#include "job/report/html.h"

namespace sla2::html {
namespace {

constexpr double kWidth = 480;
constexpr double kHeight = 260;
constexpr double kLeft = 54;
constexpr double kRight = kWidth - 16;
constexpr double kTop = 10;
constexpr double kBottom = kHeight - 40;
constexpr size_t kMostPoints = 400;

// Okabe and Ito's colours, which stay apart for colour-blind readers.
constexpr std::array kColours{"#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"};

const char* colour(size_t series) { return kColours[series % kColours.size()]; }

// 1, 2 or 5 times a power of ten, which cuts the span into at most six parts.
double tick_step(double span) {
  const double power = std::pow(10, std::floor(std::log10(span / 6)));
  for (const double factor : {1, 2, 5}) {
    if (span <= 6 * factor * power) return factor * power;
  }
  return 10 * power;
}

// Takes values to places in the picture.
struct Axes {
  double x_low = HUGE_VAL;
  double x_high = -HUGE_VAL;
  double y_high = 0;
  double y_low = 0;

  bool is_empty() const { return x_low > x_high; }
  double x(double value) const { return kLeft + (value - x_low) / (x_high - x_low) * (kRight - kLeft); }
  double y(double value) const { return kBottom - (value - y_low) / (y_high - y_low) * (kBottom - kTop); }
};

// Drops the points that cannot be drawn, and spans the others.
Axes fit_axes(Chart& chart) {
  Axes axes;
  for (Series& series : chart.series) {
    std::erase_if(series.points, [](const Point& point) { return !std::isfinite(point.y); });
    for (const Point& point : series.points) {
      axes = {std::min(axes.x_low, point.x - 0.5), std::max(axes.x_high, point.x + 0.5),
              std::max(axes.y_high, point.y)};
    }
  }
  axes.y_high = axes.y_high > 0 ? std::clamp(axes.y_high, 1e-30, 1e30) : 1;
  axes.y_high = std::ceil(axes.y_high / tick_step(axes.y_high)) * tick_step(axes.y_high);
  return axes;
}

std::string label(double x, double y, const char* anchor, const std::string& text) {
  return fmt::format(R"(<text x="{:.1f}" y="{:.1f}" text-anchor="{}">{}</text>)", x, y, anchor, escape(text));
}

std::string draw_y_axis(const Axes& axes, const std::string& x_label) {
  std::string svg = label((kLeft + kRight) / 2, kHeight - 6, "middle", x_label);
  const double y_step = tick_step(axes.y_high - axes.y_low);
  for (int64_t i = std::llround(std::ceil(axes.y_low / y_step)); static_cast<double>(i) <= axes.y_high / y_step + 0.001;
       ++i) {
    const double value = static_cast<double>(i) * y_step;
    const double y = axes.y(value);
    svg += fmt::format(R"(<path class="grid" d="M{} {:.1f}H{}"/>)", kLeft, y, kRight);
    svg += label(kLeft - 6, y + 4, "end", fmt::format("{:.5g}", value));
  }
  return svg;
}

std::string draw_axes(const Axes& axes, const std::string& x_label) {
  std::string svg = draw_y_axis(axes, x_label);
  const int64_t x_step = std::max<int64_t>(std::llround(tick_step(axes.x_high - axes.x_low)), 1);
  const int64_t first = std::llround(std::ceil(axes.x_low / static_cast<double>(x_step))) * x_step;
  for (int64_t x = first; static_cast<double>(x) <= axes.x_high; x += x_step) {
    svg += label(axes.x(static_cast<double>(x)), kBottom + 16, "middle", std::to_string(x));
  }
  return svg;
}

// The axes' x is a value's logarithm to the base 10.
std::string draw_logarithmic_axes(const Axes& axes, const std::string& x_label) {
  std::string svg = draw_y_axis(axes, x_label);
  const bool is_wide = axes.x_high - axes.x_low > 3;
  for (int power = static_cast<int>(std::floor(axes.x_low)); power <= axes.x_high; ++power) {
    for (const double factor : {1, 2, 5}) {
      const double x = power + std::log10(factor);
      if (x < axes.x_low || x > axes.x_high || (is_wide && factor > 1)) continue;
      svg += fmt::format(R"(<path class="grid" d="M{:.1f} {}V{}"/>)", axes.x(x), kTop, kBottom);
      svg += label(axes.x(x), kBottom + 16, "middle", fmt::format("{:g}", std::pow(10, x)));
    }
  }
  return svg;
}

std::string frame(const std::string& title, const std::string& legend, const std::string& svg) {
  return fmt::format(
      R"(<figure><figcaption><b>{0}</b> {1}</figcaption><svg viewBox="0 0 {2} {3}" role="img" aria-label="{0}">{4}</svg></figure>)",
      escape(title), legend, kWidth, kHeight, svg);
}

std::string with_legend(const Chart& chart, const Axes& axes, const std::string& marks) {
  std::string legend;
  for (size_t i = 0; i < chart.series.size(); ++i) {
    if (chart.series[i].name.empty()) continue;
    legend += fmt::format(R"(<span><i style="background:{}"></i>{}</span> )", colour(i), escape(chart.series[i].name));
  }
  return frame(chart.title, legend, draw_axes(axes, chart.x_label) + marks);
}

// At most kMostPoints of the points, each the mean of those within `reach` of it.
std::vector<Point> running_mean(const std::vector<Point>& points, size_t reach) {
  std::vector<Point> means;
  const size_t count = std::min(points.size(), kMostPoints);
  for (size_t i = 0; i < count; ++i) {
    const size_t centre = count == 1 ? 0 : i * (points.size() - 1) / (count - 1);
    const size_t first = centre - std::min(centre, reach);
    const auto near = std::span(points).subspan(first, std::min(centre + reach + 1, points.size()) - first);
    double sum = 0;
    for (const Point& point : near) sum += point.y;
    means.push_back({points[centre].x, sum / static_cast<double>(near.size())});
  }
  return means;
}

std::string draw_line(const std::vector<Point>& points, const Axes& axes, const char* kind, const char* stroke) {
  if (points.empty()) return "";
  std::string path;
  for (const Point& point : points) path += fmt::format("{:.1f},{:.1f} ", axes.x(point.x), axes.y(point.y));
  // The closing h0 makes a lone point a dot.
  return fmt::format(R"(<path class="{}" stroke="{}" d="M{}h0"/>)", kind, stroke, path);
}

}  // namespace

std::string curve_figure(Chart chart) {
  Axes axes = fit_axes(chart);
  if (axes.is_empty()) return "";
  std::vector<std::vector<Point>> thinned;
  double least = HUGE_VAL;
  double most = 0;
  for (const Series& series : chart.series) {
    for (const Point& point :
         thinned.emplace_back(running_mean(series.points, series.points.size() / kMostPoints / 2))) {
      least = std::min(least, point.y);
      most = std::max(most, point.y);
    }
  }
  const double margin = std::max({0.05 * (most - least), 1e-3 * most, 1e-30});
  axes.y_low = std::max(0.0, least - margin);
  axes.y_high = std::min(most + margin, std::numeric_limits<double>::max());

  std::string lines;
  for (const auto& [x, text] : chart.marks) {
    if (x > axes.x_high) continue;
    lines += fmt::format(R"(<path class="mark" d="M{:.1f} {}V{}"><title>{}</title></path>)", axes.x(x), kTop, kBottom,
                         escape(text));
  }
  for (size_t i = 0; i < thinned.size(); ++i) lines += draw_line(thinned[i], axes, "faint", colour(i));
  for (size_t i = 0; i < thinned.size(); ++i) {
    const std::vector<Point>& points = chart.series[i].points;
    lines += draw_line(running_mean(points, points.size() / 16), axes, "bold", colour(i));
  }
  return with_legend(chart, axes, lines);
}

std::string bar_figure(Chart chart) {
  const Axes axes = fit_axes(chart);
  if (axes.is_empty()) return "";
  const double group = std::min(0.8 * (axes.x(1) - axes.x(0)), 96.0);
  const double width = group / static_cast<double>(chart.series.size());
  std::string bars;
  for (size_t i = 0; i < chart.series.size(); ++i) {
    for (const Point& point : chart.series[i].points) {
      bars += fmt::format(
          R"(<rect x="{:.1f}" y="{:.1f}" width="{:.1f}" height="{:.1f}" fill="{}"><title>{} {}, {}: {:.4g}</title></rect>)",
          axes.x(point.x) - group / 2 + static_cast<double>(i) * width, axes.y(point.y), width,
          kBottom - axes.y(point.y), colour(i), escape(chart.x_label), point.x, escape(chart.series[i].name), point.y);
    }
  }
  return with_legend(chart, axes, bars);
}

std::string scatter_figure(Chart chart) {
  Axes axes{.y_high = -HUGE_VAL, .y_low = HUGE_VAL};
  for (Series& series : chart.series) {
    std::erase_if(series.points, [](const Point& point) { return !std::isfinite(std::log10(point.x) + point.y); });
    for (const auto& [x, y] : series.points) {
      axes = {std::min(axes.x_low, std::log10(x)), std::max(axes.x_high, std::log10(x)), std::max(axes.y_high, y),
              std::min(axes.y_low, y)};
    }
  }
  if (axes.is_empty()) return "";
  // Wide enough for a tick on each axis, also around a lone point.
  const double x_margin = std::max(0.08, (0.5 - (axes.x_high - axes.x_low)) / 2);
  const double y_margin = std::max({0.08 * (axes.y_high - axes.y_low), 1e-3 * std::abs(axes.y_high), 1e-6});
  axes = {axes.x_low - x_margin, axes.x_high + x_margin, axes.y_high + y_margin, axes.y_low - y_margin};

  std::string dots;
  for (size_t i = 0; i < chart.series.size(); ++i) {
    for (const auto& [x, y] : chart.series[i].points) {
      const double left = axes.x(std::log10(x));
      dots += fmt::format(
          R"(<g class="dot"><title>{}: {:.4g} at {:.4g}</title><circle cx="{:.1f}" cy="{:.1f}" r="8" fill="{}"/>{}</g>)",
          escape(chart.series[i].name), y, x, left, axes.y(y), colour(i),
          label(left, axes.y(y) + 3.5, "middle", std::to_string(i + 1)));
    }
  }
  return frame(chart.title, "", draw_logarithmic_axes(axes, chart.x_label) + dots);
}

}  // namespace sla2::html
