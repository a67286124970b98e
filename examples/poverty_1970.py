"""Which industries went with poverty in the Upper Midwest in 1970?

    python examples/poverty_1970.py upper_midwest_1970.shp

The layer has each county's share of people in poverty (pindpov), and its shares employed in
agriculture (pag), mining (pex), manufacturing (pman), services (pserve), finance (pfire) and other
professions (potprof). The analysis is Wesley Brooks's, on U.S. Census Bureau figures.
"""

import argparse

import geogwen

FORMULA = "logit(pindpov) ~ pag + pex + pman + pserve + pfire + potprof"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("layer")
counties = geogwen.read(parser.parse_args().layer)

result = geogwen.fit(counties, FORMULA)
print(result.summary(), result.structure(), sep="\n\n", end="\n\n")
result.plot().savefig("poverty_1970.png")

# The published maps are far sparser, because their BIC did not divide by the noise variance
# (about 0.08 here). dispersion=1 does the same.
published = geogwen.fit(counties, FORMULA, bandwidth=len(counties), local_linear=True, dispersion=1)
print(published.summary())
published.plot().savefig("poverty_1970_as_published.png")
