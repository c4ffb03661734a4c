// The inner loop of finsler.distance, behind a plain C interface.
//
// The package finsler/travel describes the scheme, and computes the same times in NumPy.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <new>
#include <numeric>
#include <queue>
#include <type_traits>
#include <vector>

namespace sheafops {
namespace {

constexpr int kBisections = 22;
constexpr double kProgress = 1 - 1e-7, kFlat = 0.25;

struct Step {
  double x, y;
  Step operator+(Step other) const { return {x + other.x, y + other.y}; }
  Step operator-(Step other) const { return {x - other.x, y - other.y}; }
  Step operator*(double factor) const { return {x * factor, y * factor}; }
  double Dot(Step other) const { return x * other.x + y * other.y; }
};

// The time that a step takes, and its derivative as the start of the step moves along an edge.
struct Cost {
  double time, slope;
};

struct Ellipse {
  Step wind;
  Cost operator()(Step step, Step edge) const {
    const double slack = 1 - wind.Dot(wind), along = wind.Dot(step);
    const double root = std::sqrt(slack * step.Dot(step) + along * along);
    const double time = (root - along) / slack;
    return {time, (wind * time - step).Dot(edge) / (root + 1e-300)};
  }
};

struct Polygon {
  const float* covectors;
  int64_t count;
  Step At(int64_t k) const { return {covectors[k], covectors[count + k]}; }
  Cost operator()(Step step, Step edge) const {
    int64_t best = 0;
    double time = 0;
    for (int64_t k = 0; k < count; ++k) {
      if (const double value = At(k).Dot(step); value > time) time = value, best = k;
    }
    return {time, -At(best).Dot(edge)};
  }
};

// A corner, seen from the edge opposite it, whose ends are reached at the times a and b.
template <typename Gauge>
struct Wedge {
  Gauge gauge;
  Step from_a, edge;
  double a, b;

  double Time(Step step) const { return gauge(step, edge).time; }
  Step Velocity(Step step) const { return step * (1 / Time(step)); }

  double ByInterpolation(bool sags) const {
    const Cost first = gauge(from_a, edge), last = gauge(from_a - edge, edge);
    const double rise = b - a, bend = last.time * last.slope - first.time * first.slope;
    const double sag = sags ? std::max(bend - rise * rise, 0.) : 0;
    const auto along = [&](double t, Cost rest) -> Cost {
      const double line = a + t * rise, square = line * line - t * (1 - t) * sag;
      if (square <= 0) return {rest.time, rest.slope + (sag > 0 ? 0 : rise)};
      const double start = std::sqrt(square);
      return {start + rest.time, (line * rise + (t - 0.5) * sag) / start + rest.slope};
    };
    if (along(0, first).slope >= 0) return a + first.time;
    if (along(1, last).slope <= 0) return b + last.time;
    double t = 0.5, width = 0.25;
    for (int i = 0; i < kBisections; ++i, width /= 2) {
      t -= std::copysign(width, along(t, gauge(from_a - edge * t, edge)).slope);
    }
    return along(t, gauge(from_a - edge * t, edge)).time;
  }

  double FromSegment(Step from_start, Step segment) const {
    return Wedge{gauge, from_start, segment, 0, 0}.ByInterpolation(false);
  }

  double ByCircles() const {
    const Step drifted = edge - gauge.wind * (b - a), corner = from_a + gauge.wind * a;
    const double length = std::sqrt(drifted.Dot(drifted));
    if (length <= std::abs(b - a)) return INFINITY;
    const Step along = drifted * (1 / length), across{-along.y, along.x};
    if (a + b < length) return FromSegment(corner - along * a, along * (length - a - b));
    const double x = ((a - b) * (a + b) / length + length) / 2;
    const double y = std::sqrt(std::max(a * a - x * x, 0.));
    const Step foot = corner - along * x;
    const double time = std::max(Time(foot + across * y), Time(foot - across * y));
    const Step ray = foot - gauge.wind * time;
    const double height = std::abs(ray.Dot(across)) + y, crossing = x * height + ray.Dot(along) * y;
    return 0 < crossing && crossing < length * height ? time : INFINITY;
  }

  double ByPolygons() const {
    const double forth = Time(edge), back = Time(edge * -1);
    const Step median = from_a - edge * 0.5;
    if (std::min(Time(median), Time(median * -1)) < kFlat * std::max(forth, back)) return ByInterpolation(false);
    const double begin = a / back, end = 1 - b / forth;
    if (begin < end) {
      const double time = FromSegment(from_a - edge * begin, edge * (end - begin));
      return std::max(time, ByInterpolation(true));
    }
    Step low = Velocity(from_a), high = Velocity(edge * -1);
    if (Time(edge + low * a) <= b || Time(Velocity(from_a - edge) * b - edge) <= a) return INFINITY;
    for (int i = 0; i < kBisections; ++i) {
      const Step middle = Velocity(low + high);
      (Time(edge + middle * a) > b ? low : high) = middle;
    }
    return std::max(Time(from_a + Velocity(low + high) * a), ByInterpolation(true));
  }

  double Arrival(bool curved) const {
    if (std::isinf(b)) return a + Time(from_a);
    double time;
    if (!curved || a == 0 || b == 0) {
      time = ByInterpolation(false);
    } else if constexpr (std::is_same_v<Gauge, Ellipse>) {
      time = ByCircles();
    } else {
      time = ByPolygons();
    }
    return std::clamp(time, std::min(a, b), std::min(a + Time(from_a), b + Time(from_a - edge)));
  }
};

template <typename GaugeOf>
void Spread(int64_t n, int64_t count, const int32_t* faces, const Step* corners, const bool* curved,
            GaugeOf gauge_of, double* times) {
  std::vector<int64_t> starts(n + 2), around(3 * count);
  for (int64_t c = 0; c < 3 * count; ++c) ++starts[faces[c] + 2];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  for (int64_t c = 0; c < 3 * count; ++c) around[starts[faces[c] + 1]++] = c;

  using Entry = std::pair<double, int32_t>;
  std::priority_queue<Entry, std::vector<Entry>, std::greater<>> queue;
  std::vector<uint8_t> waiting(n);
  for (int32_t v = 0; v < n; ++v) {
    if (times[v] == 0) queue.emplace(0, v), waiting[v] = true;
  }
  while (!queue.empty()) {
    const auto [now, v] = queue.top();
    queue.pop();
    if (!waiting[v]) continue;
    waiting[v] = false;
    for (int64_t i = starts[v]; i < starts[v + 1]; ++i) {
      const int64_t a = around[i], face = a / 3;
      for (int turn = 1; turn < 3; ++turn) {
        const int64_t b = 3 * face + (a + turn) % 3, c = 3 * face + (a + 2 * turn) % 3;
        // An end that is waiting will try this edge when its own turn comes.
        const double other = waiting[faces[b]] ? INFINITY : times[faces[b]];
        double& known = times[faces[c]];
        if (known <= std::min(times[v], other)) continue;
        const Wedge<decltype(gauge_of(face))> wedge{gauge_of(face), corners[c] - corners[a],
                                                    corners[b] - corners[a], times[v], other};
        if (const double time = wedge.Arrival(curved[face]); time < kProgress * known) {
          // A vertex behind the front waits for those already due, so that corrections travel in
          // rounds. Taken by their times, they would chase one another through obtuse triangles.
          if (time > now || !waiting[faces[c]]) {
            queue.emplace(std::max(time, std::nextafter(now, INFINITY)), faces[c]);
          }
          known = time, waiting[faces[c]] = true;
        }
      }
    }
  }
}

}  // namespace

// Each triangle has `sides` covectors, or a wind if that is 0. Returns nonzero if memory runs out.
extern "C" __attribute__((visibility("default"))) int sheafops_spread(
    int64_t n, int64_t count, int64_t sides, const int32_t* faces, const Step* corners,
    const void* shapes, const bool* curved, double* times) try {
  const auto ellipse = [=](int64_t face) { return static_cast<const Ellipse*>(shapes)[face]; };
  const auto polygon = [=](int64_t face) {
    return Polygon{static_cast<const float*>(shapes) + 2 * sides * face, sides};
  };
  if (sides) {
    Spread(n, count, faces, corners, curved, polygon, times);
  } else {
    Spread(n, count, faces, corners, curved, ellipse, times);
  }
  return 0;
} catch (const std::bad_alloc&) {
  return 1;
}

}  // namespace sheafops
