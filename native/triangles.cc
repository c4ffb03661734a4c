// The inner loops of PointCloud.triangulate, behind a plain C interface.
//
// The package geometry/triangles describes each function, and computes the same results in NumPy.
// No function keeps any state, so the caller runs several threads on different points.

#include <cstdint>
#include <utility>

#include "cell.h"
#include "nearest.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

namespace sheafops {
namespace {

constexpr int kPlaneNeighbours = 12, kWide = 32, kFirstVote = 1, kSecondVote = 4;
constexpr double kSteep = 0.05, kSmaller = 1e-6, kHandicap = 1e-9, kRidge = 1e-6, kFolded = 0.8;

Vector FirstNormal(const Patch& patch) {
  Moments moments;
  const int near = patch.k > kWide ? patch.k : std::min(kPlaneNeighbours, patch.k);
  const double scale = 1 / patch.squares[near - 1];
  for (int j = 0; j < patch.k; ++j) {
    const double s = patch.squares[j] * scale;
    moments.Add(patch.offsets[j], 1 / (s * (1 + s * s * s * s)));
  }
  return moments.Normal();
}

// The largest squared sine of the angle between the plane and a neighbour that bounds the cell.
double Steepness(const Patch& patch, const Cell& cell, const Vector& normal) {
  double most = 0;
  for (int c = 0; c < cell.size(); ++c) {
    const int j = cell[c].side;
    if (j < 0) continue;
    const double height = Dot(patch.offsets[j], normal);
    most = std::max(most, height * height / patch.squares[j]);
  }
  return most;
}

// The normal of a triangle, and a factor on its cell's area that settles ties between triangles.
struct Candidate {
  Vector normal;
  double handicap;
};

// The normals of the triangles that a cell proposes.
void CornerNormals(const Patch& patch, const Cell& cell, std::vector<Candidate>& normals) {
  normals.clear();
  for (int c = 0; c < cell.size(); ++c) {
    const int a = cell[c].side, b = cell.After(c).side;
    if (a < 0 || b < 0) continue;
    const Vector normal = Cross(patch.offsets[a], patch.offsets[b]);
    if (Square(normal) > kSmaller * patch.squares[a] * patch.squares[b]) {
      normals.push_back({Unit(normal), 1 + kHandicap * (a * a + b * b + a * b)});
    }
  }
}

bool SameCorners(const Cell& a, const Cell& b, double rim) {
  if (a.size() != b.size()) return false;
  for (int c = 0; c < a.size(); ++c) {
    if (a[c].side != b[c].side) return false;
    if ((a[c].Square() < rim * rim) != (b[c].Square() < rim * rim)) return false;
  }
  return true;
}

// Solves the positive definite system in place, from its lower triangle, by LDLᵀ.
void Solve(double (&a)[6][6], double (&x)[6]) {
  for (int p = 0; p < 6; ++p) {
    for (int r = p + 1; r < 6; ++r) {
      const double factor = a[r][p] / a[p][p];
      for (int c = p + 1; c <= r; ++c) a[r][c] -= factor * a[c][p];
      x[r] -= factor * x[p];
    }
  }
  for (int p = 5; p >= 0; --p) {
    for (int r = p + 1; r < 6; ++r) x[p] -= a[r][p] * x[r];
    x[p] /= a[p][p];
  }
}

}  // namespace

// Raised with every change to what the functions take or return.
EXPORT int64_t sheafops_triangles_version() { return 3; }

EXPORT void sheafops_tree(int64_t size, Site* sites, Split* splits) {
  Build(sites, sites + size, splits, 1);
}

EXPORT void sheafops_nearest(int64_t count, int64_t k, int64_t size, const Site* sites,
                             const Split* splits, const Vector* points, int64_t* others,
                             Vector* offsets, double* squares) {
  Search search(sites, size, splits, k + 1);
  for (int64_t i = 0; i < count; ++i) {
    const Search::Found* found = search.Nearest(points[i]);
    for (int j = 1; j <= k; ++j) {  // The nearest is the point itself.
      *others++ = found[j].site->row;
      *offsets++ = Minus(found[j].site->point, points[i]);
      *squares++ = found[j].square;
    }
  }
}

EXPORT int64_t sheafops_corners(int64_t count, int64_t k, const Vector* offsets,
                                const double* squares, const double* shifts, const double* rims,
                                int32_t* corners, double* reach, double* steepness) {
  Cell best(k), trial(k);
  std::vector<Candidate> normals;
  int64_t found = 0;
  for (int64_t i = 0; i < count; ++i, shifts += k) {
    const Patch patch{offsets + k * i, squares + k * i, static_cast<int>(k)};
    const double rim = rims[i];
    Vector normal = FirstNormal(patch);
    best.Cut(patch, shifts, 1, rim, Plane(normal));
    if (Steepness(patch, best, normal) > kSteep) {
      double least = best.Area(rim) * (1 - kSmaller);
      CornerNormals(patch, best, normals);
      for (const auto& [other, handicap] : normals) {
        trial.Cut(patch, shifts, 1, rim, Plane(other));
        if (const double area = trial.Area(rim) * handicap; area < least) {
          least = area, normal = other;
          std::swap(best, trial);
        }
      }
    }
    steepness[i] = Steepness(patch, best, normal);
    trial.Cut(patch, shifts, -1, rim, Plane(normal));
    const bool same = SameCorners(best, trial, rim);
    double farthest = 0;
    for (int layer = 0; layer < 2; ++layer) {
      const Cell& cell = layer ? trial : best;
      for (int c = 0; c < cell.size(); ++c) {
        const Cell::Corner& corner = cell.After(c);
        farthest = std::max(farthest, corner.Square());
        if (corner.Square() >= rim * rim || (same && layer)) continue;
        int32_t* out = corners + 4 * found++;
        out[0] = i, out[1] = cell[c].side, out[2] = corner.side;
        out[3] = same ? kFirstVote + kSecondVote : layer ? kSecondVote : kFirstVote;
      }
    }
    reach[i] = std::min(std::sqrt(farthest), rim);
  }
  return found;
}

EXPORT void sheafops_fit(int64_t count, int64_t k, const Vector* offsets, const double* squares,
                         double* shares, double* roundness) {
  std::vector<std::array<double, 6>> weighted(k);
  for (int64_t i = 0; i < count; ++i, offsets += k, squares += k, shares += k) {
    const double scale = 1 / (1.01 * squares[k - 1]), unit = std::sqrt(scale);
    Moments moments;
    Vector mean{};
    double total = 1;
    for (int j = 0; j < k; ++j) {
      const double weight = 1 - squares[j] * scale;
      moments.Add(offsets[j], weight);
      for (int a = 0; a < 3; ++a) mean[a] += weight * offsets[j][a];
      total += weight;
    }
    moments.Add(mean, -1 / total);
    const Plane plane(moments.Normal());
    double gram[6][6] = {{1}}, solution[6] = {1};
    for (int a = 1; a < 6; ++a) gram[a][a] = kRidge;
    for (int j = 0; j < k; ++j) {
      const double x = unit * Dot(offsets[j], plane.u), y = unit * Dot(offsets[j], plane.v);
      const double terms[6] = {1, x, y, x * x, std::sqrt(2.) * x * y, y * y};
      for (int a = 0; a < 6; ++a) {
        weighted[j][a] = (1 - squares[j] * scale) * terms[a];
        for (int b = 0; b <= a; ++b) gram[a][b] += weighted[j][a] * terms[b];
      }
    }
    const double xx = gram[1][1] - gram[1][0] * gram[1][0] / total;
    const double yy = gram[2][2] - gram[2][0] * gram[2][0] / total;
    const double xy = gram[2][1] - gram[1][0] * gram[2][0] / total;
    const double spread = std::sqrt((xx - yy) * (xx - yy) + 4 * xy * xy);
    roundness[i] = (xx + yy - spread) / (xx + yy + spread);
    Solve(gram, solution);
    for (int j = 0; j < k; ++j) {
      shares[j] = 0;
      for (int a = 0; a < 6; ++a) shares[j] += weighted[j][a] * solution[a];
    }
  }
}

EXPORT void sheafops_select(int64_t count, int64_t sure, int64_t vertices, int64_t num_edges,
                            int64_t ambient, const int32_t* faces, const int32_t* edges,
                            const double* wings, bool* taken) {
  // An edge remembers the wing of its first triangle. A vertex counts its edges of one triangle.
  std::vector<uint8_t> sides(num_edges), used(vertices);
  std::vector<const double*> first(num_edges);
  std::vector<int32_t> open(vertices);
  for (int64_t t = 0; t < count; ++t, faces += 3, edges += 3, wings += 3 * ambient) {
    bool fits = true;
    for (int c = 0; c < 3 && t >= sure; ++c) {
      double cosine = 0;
      for (int a = 0; a < ambient && sides[edges[c]]; ++a) {
        cosine += first[edges[c]][a] * wings[c * ambient + a];
      }
      fits &= sides[edges[c]] < 2 && cosine <= kFolded && (!used[faces[c]] || open[faces[c]]);
    }
    taken[t] = fits;
    for (int c = 0; c < 3 && fits; ++c) {
      const int change = sides[edges[c]]++ ? -1 : 1;
      first[edges[c]] = wings + c * ambient;
      open[faces[(c + 1) % 3]] += change, open[faces[(c + 2) % 3]] += change;
      used[faces[c]] = 1;
    }
  }
}

}  // namespace sheafops
