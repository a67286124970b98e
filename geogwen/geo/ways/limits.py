"""The constants of shortest ways, each with its reason. A span is the diagonal of the rows' box."""

# The box leaves out this share of the places on each side, so that a bad geocode cannot set it.
STRAY_PLACES = 0.02
# In spans. A rough outline misses by less, and a row that moves so far keeps its neighbourhood.
TOLERANCE = 0.02
# In spans. A narrower gap at the end of a line is taken for a slip in digitising.
WIDEST_GAP = 0.0005
# Ways may stray this many box sides beyond the rows. A longer detour is as good as no way.
MARGIN = 1.0
# In metres. Further out, a projection that suits the rows may fail.
WIDEST_MARGIN = 2e6
# If a larger share of the rows cannot be placed, the layer is the wrong one.
MOST_STRANDED = 0.5

# A cell of the mesh is no wider than the distance from its centre to so many of a sample of the
# places, so the mesh is finest where they are dense. At a barrier it is so many times finer.
SAMPLED_PLACES, PLACES_NEAR_CELL, REFINEMENT = 1000, 8, 2.5
# Halvings of the frame. A cell of a continent's frame is then some 100 m wide.
MOST_HALVINGS = 16
# A way through the mesh has 16 directions, which makes it up to about so many times too long.
ZIGZAG = 1.03
# A network gets so many nodes along one span, or fewer if they would pass the second figure.
NODES_PER_SPAN, MOST_NODES = 200, 20_000

# More landmarks hardly lower the error. A small part has fewer, and so has a huge graph, whose
# distances from them must fit in memory.
LANDMARKS, FEWEST_LANDMARKS, MOST_DISTANCES = 150, 12, 10_000_000
# Steps of majorisation, for the landmarks and for all nodes. A fixed number cannot flip.
LANDMARK_STEPS, NODE_STEPS = 300, 10
# Where parts are apart, a radius is at most so many times the widest part's width.
HORIZON = 1.5
# The embedding is checked from so many places, to this share of the others: the nearest.
CHECKED_PLACES, CHECKED_SHARE = 30, 0.25
# A warning is due if one distance in twenty is off by more than this share.
POOR_EMBEDDING = 0.5
