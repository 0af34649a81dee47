"""Collision detection between triangle meshes, and the contact constraints and energies that it gives. Lengths are mm.

Broad phase

    mesh              the collision mesh: triangles in small patches, which are the BVH's leaves
    bvh               the bounding volume hierarchy (BVH) of axis-aligned bounding boxes (AABBs), and its traversal
    posed_mesh        refits the BVH, the normals and the normal cones to a pose
    proxy             a decimated proxy and sample points, by `poisson_disk` subsampling

Narrow phase

    primitives        segment-triangle intersection and the closest point on a triangle
    packets           the same tests on the 16 triangles of a patch at once, by SIMD
    intersections     every edge that passes through a triangle
    proximity         point-triangle pairs that are near or have penetrated, with their signed gaps
    collider_queries  closest points on a moving collider, such as a hand

Response

    untangling        a constraint that undoes each intersection
    penalty, friction the penalty contact and Coulomb friction energies, for `fem.solver`

`parameters` holds the tuned constants. The signed distance fields (SDFs) of bone and teeth are `sim.touch.rigid_sdf`.

There is no continuous collision detection (CCD) and no barrier energy. IPC [Li2020] needs a start with no intersection,
and artists' neutral poses intersect themselves. All detection is discrete, at one pose. So surfaces do penetrate during
a solve, and nothing guarantees that the result is free of intersections: those that remain are counted and reported.

In place of CCD:

- Self-contact (`sim.contact`) reads which side each surface belongs on from one reference pose, with lips and lids
  apart. A few load steps lead from there to the target, with new proximity pairs before each. Those pairs hold at many
  mm of penetration. Then rounds of `intersections` and `untangling` remove what the samples missed.
- A collider (`sim.touch`) moves in substeps that are shorter than the search radius, so each skin sample is paired
  with it before they can pass through each other.

In place of a barrier:

- Self-contact uses linearised constraints with a small compliance and a bounded force, which ask for a small gap.
  `fem.active_set` solves for the forces. It has no friction.
- A collider presses on the lattice through the one-sided quadratic springs of `penalty`, with `friction`. The
  penetration that those leave is then removed by constraints, as for self-contact.
"""
