#pragma once

#include <string>
#include <vector>

namespace sla2::html {

struct Point {
  double x = 0;
  double y = 0;
};

struct Series {
  std::string name;
  /// By rising x. Points that are not finite are left out.
  std::vector<Point> points;
};

/// Something that happened at an x.
struct Mark {
  double x = 0;
  std::string text;
};

/// A plot of values that are never negative, over whole numbers such as steps or layers.
struct Chart {
  std::string title;
  std::string x_label;
  std::vector<Series> series;
  std::vector<Mark> marks;
};

// Each gives a figure element with inline SVG, or nothing if there is no point to draw.

/// Each series faintly, under its running mean, and a line for each mark. y spans only what is drawn. The size does
/// not grow with the number of points.
std::string curve_figure(Chart chart);

/// The series side by side at each x.
std::string bar_figure(Chart chart);

/// Each series' points as dots that carry its number. x is any positive number, on a logarithmic axis, and y spans
/// only the values that occur.
std::string scatter_figure(Chart chart);

}  // namespace sla2::html
