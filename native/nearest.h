// A k-d tree in three dimensions, for the nearest neighbours of its own points.
#pragma once

#include <cstdint>
#include <vector>

#include "planes.h"

namespace sheafops {

struct Site {
  Vector point;
  int64_t row;
};

// The tree lives in its caller's memory. Node i halves its sites between nodes 2i and 2i + 1,
// at the coordinate `at` along `axis`.
struct Split {
  double at;
  int64_t axis;
};

constexpr int64_t kLeaf = 16;

inline void Build(Site* begin, Site* end, Split* splits, int64_t node) {
  if (end - begin <= kLeaf) return;
  Vector low = begin->point, high = low;
  for (const Site* site = begin; site < end; ++site) {
    for (int a = 0; a < 3; ++a) {
      low[a] = std::min(low[a], site->point[a]), high[a] = std::max(high[a], site->point[a]);
    }
  }
  int axis = 0;
  for (int a = 1; a < 3; ++a) {
    if (high[a] - low[a] > high[axis] - low[axis]) axis = a;
  }
  Site* middle = begin + (end - begin) / 2;
  std::nth_element(begin, middle, end,
                   [axis](const Site& a, const Site& b) { return a.point[axis] < b.point[axis]; });
  splits[node] = {middle->point[axis], axis};
  Build(begin, middle, splits, 2 * node);
  Build(middle, end, splits, 2 * node + 1);
}

// Collects all sites in a ball and then sorts them, which beats keeping a heap. The ball's radius
// is guessed from the last search, so the points should come in the tree's order.
class Search {
 public:
  struct Found {
    double square;
    const Site* site;
    bool operator<(const Found& other) const {
      return square < other.square || (square == other.square && site->row < other.site->row);
    }
  };

  Search(const Site* sites, int64_t size, const Split* splits, int k)
      : sites_(sites), size_(size), splits_(splits), k_(k), found_(3 * k + kLeaf),
        sorted_(found_.size()), starts_(found_.size() + 2) {}

  // The k nearest sites, by distance and then by row. The tree must hold that many.
  const Found* Nearest(const Vector& point) {
    point_ = point;
    for (bound_ *= 1.4;; bound_ = bound_ > 0 ? 2 * bound_ : INFINITY) {
      count_ = 0;
      Visit(sites_, sites_ + size_, 1, {});
      if (count_ >= k_) break;
    }
    Sort();
    bound_ = sorted_[k_ - 1].square;
    return sorted_.data();
  }

 private:
  // `gaps` holds the distance from the point to the node's box along each axis.
  void Visit(const Site* begin, const Site* end, int64_t node, Vector gaps) {
    while (end - begin > kLeaf) {
      const auto [at, axis] = splits_[node];
      const Site* middle = begin + (end - begin) / 2;
      const double gap = point_[axis] - at;
      const bool left = gap < 0;
      if (gap * gap <= bound_) {
        Visit(left ? begin : middle, left ? middle : end, 2 * node + !left, gaps);
        gaps[axis] = gap;
        if (Square(gaps) > bound_) return;
        (left ? begin : end) = middle, node = 2 * node + left;
      } else {
        (left ? end : begin) = middle, node = 2 * node + !left;
      }
    }
    Scan(begin, end);
  }

  void Scan(const Site* begin, const Site* end) {
    const Vector point = point_;
    const double bound = bound_;
    int count = count_;
    for (const Site* site = begin; site < end; ++site) {
      const double square = Square(Minus(site->point, point));
      found_[count] = {square, site};
      count += square <= bound;
    }
    count_ = count;
    if (count_ < 3 * k_) return;
    std::nth_element(found_.begin(), found_.begin() + k_ - 1, found_.begin() + count_);
    count_ = k_, bound_ = found_[k_ - 1].square;
  }

  // On a surface the squared distances are evenly spread, so buckets all but sort them.
  void Sort() {
    const double scale = count_ / (bound_ + 1e-290);  // Zero if the ball is all of space.
    auto bucket = [&](int j) { return static_cast<int>(found_[j].square * scale); };
    std::fill_n(starts_.begin(), count_ + 2, 0);
    for (int j = 0; j < count_; ++j) ++starts_[bucket(j) + 1];
    for (int b = 0; b < count_; ++b) starts_[b + 1] += starts_[b];
    for (int j = 0; j < count_; ++j) sorted_[starts_[bucket(j)]++] = found_[j];
    for (int j = 1; j < count_; ++j) {
      const Found next = sorted_[j];
      int slot = j;
      for (; slot > 0 && next < sorted_[slot - 1]; --slot) sorted_[slot] = sorted_[slot - 1];
      sorted_[slot] = next;
    }
  }

  const Site* sites_;
  int64_t size_;
  const Split* splits_;
  int k_, count_ = 0;
  std::vector<Found> found_, sorted_;
  std::vector<int> starts_;
  Vector point_{};
  double bound_ = INFINITY;
};

}  // namespace sheafops
