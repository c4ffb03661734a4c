// Vectors in three dimensions, and the plane that fits some of them best.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

namespace sheafops {

using Vector = std::array<double, 3>;

inline double Dot(const Vector& a, const Vector& b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

inline double Square(const Vector& a) { return Dot(a, a); }

inline Vector Minus(const Vector& a, const Vector& b) {
  return {a[0] - b[0], a[1] - b[1], a[2] - b[2]};
}

inline Vector Cross(const Vector& a, const Vector& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

inline Vector Unit(const Vector& a) {
  const double scale = 1 / std::sqrt(Square(a));
  return {a[0] * scale, a[1] * scale, a[2] * scale};
}

// The offsets from a point to its k neighbours, nearest first, and their squared lengths in space.
struct Patch {
  const Vector* offsets;
  const double* squares;
  int k;
};

struct Moments {
  double xx = 0, yy = 0, zz = 0, xy = 0, xz = 0, yz = 0;

  void Add(const Vector& d, double weight) {
    const double x = weight * d[0], y = weight * d[1], z = weight * d[2];
    xx += x * d[0], yy += y * d[1], zz += z * d[2];
    xy += x * d[1], xz += x * d[2], yz += y * d[2];
  }

  // The eigenvector of the least eigenvalue, which is a root of a cubic.
  Vector Normal() const {
    const double scale = 1 / (xx + yy + zz);
    double a = xx * scale - 1. / 3, b = yy * scale - 1. / 3, c = zz * scale - 1. / 3;
    const double d = xy * scale, e = xz * scale, f = yz * scale;
    const double p = std::sqrt((a * a + b * b + c * c + 2 * (d * d + e * e + f * f)) / 6);
    const double det = a * (b * c - f * f) - d * (d * c - e * f) + e * (d * f - b * e);
    const double cosine = std::clamp(-det / (2 * p * p * p), -1., 1.);
    const double least = -2 * p * std::cos(std::acos(cosine) / 3);
    const Vector r{a - least, d, e}, s{d, b - least, f}, t{e, f, c - least};
    Vector best{0, 0, 1e-100};
    for (const Vector& v : {Cross(r, s), Cross(r, t), Cross(s, t)}) {
      if (Square(v) > Square(best)) best = v;
    }
    return Unit(best);
  }
};

struct Plane {
  Vector u, v;
  explicit Plane(const Vector& normal)
      : u(Unit(Cross(normal, std::abs(normal[0]) < 0.6 ? Vector{1, 0, 0} : Vector{0, 1, 0}))),
        v(Cross(normal, u)) {}
};

}  // namespace sheafops
