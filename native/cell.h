// The restricted Voronoi cell of a point (Boltcheva and Lévy, 2017).
#pragma once

#include <vector>

#include "planes.h"

namespace sheafops {

// A convex polygon in a plane through the point: its Voronoi cell, cut by that plane.
class Cell {
 public:
  // `side` is the neighbour whose bisector leads to the next corner, or -1 for the outer square.
  struct Corner {
    double x, y;
    int side;
    double Square() const { return x * x + y * y; }
  };

  explicit Cell(int k) : corners_(k + 5), spare_(k + 5), excess_(k + 5) {}

  int size() const { return size_; }
  const Corner& operator[](int i) const { return corners_[i]; }
  const Corner& After(int i) const { return corners_[i + 1 < size_ ? i + 1 : 0]; }

  // Each squared length is changed by `sign` times its shift, which settles ties.
  void Cut(const Patch& patch, const double* shifts, double sign, double rim, const Plane& plane) {
    const double r = 2 * rim;
    corners_[0] = {r, r, -1}, corners_[1] = {-r, r, -1};
    corners_[2] = {-r, -r, -1}, corners_[3] = {r, -r, -1};
    size_ = 4, farthest_ = INFINITY;
    // A neighbour beyond twice the farthest corner cuts nothing. The margin covers the shifts.
    for (int j = 0; j < patch.k && patch.squares[j] < 4.01 * farthest_; ++j) {
      const Vector& d = patch.offsets[j];
      Clip(Dot(d, plane.u), Dot(d, plane.v), (patch.squares[j] + sign * shifts[j]) / 2, j);
    }
  }

  // The area of the part within `rim` of the point.
  double Area(double rim) const {
    double twice = 0;
    for (int i = 0; i < size_; ++i) {
      const Corner &a = corners_[i], &b = After(i);
      if (std::max(a.Square(), b.Square()) <= rim * rim) {
        twice += a.x * b.y - a.y * b.x;
        continue;
      }
      const double dx = b.x - a.x, dy = b.y - a.y, length = dx * dx + dy * dy + 1e-300;
      const double middle = -(a.x * dx + a.y * dy) / length;
      const double room = middle * middle + (rim * rim - a.Square()) / length;
      const double half = std::sqrt(std::max(room, 0.));
      const double s = std::clamp(middle - half, 0., 1.), t = std::clamp(middle + half, 0., 1.);
      const Corner in{a.x + s * dx, a.y + s * dy, 0}, out{a.x + t * dx, a.y + t * dy, 0};
      twice += in.x * out.y - in.y * out.x + rim * rim * (Angle(a, in) + Angle(out, b));
    }
    return twice / 2;
  }

 private:
  static double Angle(const Corner& a, const Corner& b) {
    const double sine = a.x * b.y - a.y * b.x;
    return sine == 0 ? 0 : std::atan2(sine, a.x * b.x + a.y * b.y);
  }

  void Clip(double x, double y, double bound, int side) {
    double most = 0;
    for (int i = 0; i < size_; ++i) {
      excess_[i] = corners_[i].x * x + corners_[i].y * y - bound;
      most = std::max(most, excess_[i]);
    }
    if (most <= 0) return;
    int size = 0;
    const int room = static_cast<int>(spare_.size()) - 1;
    for (int i = size_ - 1, next = 0; next < size_ && size < room; i = next++) {
      const Corner &a = corners_[i], &b = corners_[next];
      const bool inside = excess_[i] <= 0;
      if (inside) spare_[size++] = a;
      if (inside == (excess_[next] <= 0)) continue;
      const double t = excess_[i] / (excess_[i] - excess_[next]);
      spare_[size++] = {a.x + t * (b.x - a.x), a.y + t * (b.y - a.y), inside ? side : a.side};
    }
    corners_.swap(spare_);
    size_ = size, farthest_ = 0;
    for (int i = 0; i < size_; ++i) farthest_ = std::max(farthest_, corners_[i].Square());
  }

  std::vector<Corner> corners_, spare_;
  std::vector<double> excess_;
  int size_ = 0;
  double farthest_ = 0;  // The squared distance to the farthest corner.
};

}  // namespace sheafops
