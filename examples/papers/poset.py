"""Sensor fusion with a sheaf on a partial order, in the manner of Robinson, *Sheaves are the
canonical data structure for sensor integration* (2017).

Each relation a < b has a linear map R_ab. An assignment gives every element a value, and its
consistency radius is the largest ‖R_ab x_a − x_b‖, over composite relations too.
"""

import numpy as np

import sheafops as so


def consistency_radius(F, assignment):
    return so.consistency_radius(F, F.cochains(0).from_dict(assignment))


def fuse(F, assignment):
    """The consistent assignment that is nearest to this one, in the sense of least squares."""
    elements = F.cochains(0)
    return elements.to_dict(so.nearest_section(F, elements.from_dict(assignment)))


def main():
    """Four instruments report on one aircraft. Find the one that is wrong, and fuse the rest."""
    ground, height = np.eye(3)[:2], np.eye(3)[2:]
    maps = {
        ("radar", "camera"): ground,
        ("radar", "altimeter"): height,
        ("beacon", "camera"): ground,
        ("beacon", "altimeter"): height,
    }
    reports = {
        "radar": [4.1, 2.9, 1.0],
        "beacon": [5.5, 3.0, 1.6],
        "camera": [4.0, 3.0],
        "altimeter": [1.1],
    }
    F = so.Sheaf.from_poset(maps)
    print(f"Betti numbers {so.betti(F)}, consistency radius {consistency_radius(F, reports):.2f}")

    def without(name):
        rest = {pair: R for pair, R in maps.items() if name not in pair}
        return so.Sheaf.from_poset(rest), {key: reports[key] for key in reports if key != name}

    radii = {name: float(consistency_radius(*without(name))) for name in reports}
    for name, radius in radii.items():
        print(f"without the {name}: {radius:.2f}")
    faulty = min(radii, key=radii.get)
    position = np.asarray(fuse(*without(faulty))["radar"]).round(2)
    print(f"the {faulty} is at fault, and the others put the aircraft at {position}")


if __name__ == "__main__":
    main()
